"""Chooses between exact search and LSH, in memory and on Dask. No guarantee rests on the choice."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.metrics import Metric
from sublinear._scan.index import InMemoryScanner
from sublinear._support.arrays import Indices, frozen
from sublinear._support.run import Run

from .cost_model import LSHCostModel, LSHPlan, TablePlan, Work

_MIN_ROWS = 8192
_MAX_ROWS = 2**30  # a join packs a position and a flag into 31 bits
_SAMPLE_SIZE = 768
_MARGIN = 1.4  # the factor by which a plan must look faster


def may_hash(metric: Metric, n_rows: int, run: Run) -> bool:
    """Whether hashing is worth planning for this many rows."""
    is_allowed = run.route.hashing is not False
    return is_allowed and bool(metric.prefilters) and _MIN_ROWS < n_rows < _MAX_ROWS


def draw_sample(n_rows: int, rng: np.random.Generator) -> Indices:
    """The rows on which the planner estimates costs, in random order."""
    return rng.choice(n_rows, _SAMPLE_SIZE, replace=False)


@dataclass
class LSHPlanner:
    """Plans the joins among `n_rows` rows, from the items `sample_ids` of an exact scanner.

    Nothing is measured until some work is expected to take `min_ns` nanoseconds.
    """

    exact: InMemoryScanner
    sample_ids: Indices
    n_rows: int
    rng: np.random.Generator
    run: Run
    min_ns: float
    row_overhead_ns: float = 0.0  # of hashing, outside the sketches and joins
    distributed: bool = False  # whether the tables are divided among several workers
    rounding_error: float = 0.0  # of all the rows, if `exact` holds only the sample
    _plans: dict[float, list[LSHPlan]] = field(default_factory=dict)  # by alpha

    @cached_property
    def independent(self) -> NDArray[np.bool_]:
        """Which items of the sample are in its greedy MIS."""
        # A new scanner, since `exact` would record witnesses for the sample.
        scanner = InMemoryScanner(self.exact.source, self.exact.layout, self.exact.radii)
        return scanner.empty_index().add_sample(self.sample_ids, self.run)

    @cached_property
    def cost_model(self) -> LSHCostModel:
        """Fitted without the sample's duplicates, since a removed row costs a join little."""
        return LSHCostModel(
            self.exact.source,
            radius=float(self.exact.radii[0]),
            sample=frozen(self.sample_ids[self.independent]),
            rng=self.rng,
            run=self.run,
            unseen_rounding_error=self.rounding_error if self.distributed else None,
        )

    def _feasible_plans(self, alpha: float) -> list[LSHPlan]:
        if alpha not in self._plans:
            plans = self.cost_model.plans(alpha)
            if self.distributed:
                tables = [plan for plan in plans if isinstance(plan, TablePlan)]
                plans = [single for plan in tables for single in plan.with_fixed_tables()]
            self._plans[alpha] = plans
        return self._plans[alpha]

    def choose(
        self,
        work: Work,
        alpha: float,
        *,
        exact_ns: float,
        current_ns: float = math.inf,
        work_fraction: float = 1.0,
    ) -> tuple[float, LSHPlan | None]:
        """The least time for some work, and the plan that achieves it if that needs new sketches.

        A plan is one of `LSHCostModel.plans(alpha)`. It competes with exact search,
        which takes `exact_ns`, and with a join on the current sketches, which takes `current_ns`.
        If the join runs in tiles, `work` is one of them and `work_fraction` its part of the whole.
        """

        def nanoseconds(plan: LSHPlan) -> float:
            row_ns = plan.family.nanoseconds(plan.words) + self.row_overhead_ns
            return self.n_rows * row_ns + plan.nanoseconds(work) / work_fraction

        fallback_ns = min(exact_ns, current_ns)
        ns_to_beat = current_ns if self.run.route.hashing else fallback_ns
        if ns_to_beat >= self.min_ns:
            best = min(self._feasible_plans(alpha), key=nanoseconds, default=None)
            if best and nanoseconds(best) < ns_to_beat / _MARGIN:
                return nanoseconds(best), best
        return fallback_ns, None
