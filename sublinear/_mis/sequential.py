"""A confidence sequence for a size: bounds from a growing sample, valid under any stopping rule.

The unknown is the fraction p of hits among the draws. Each candidate value of p has its own list of
exact binomial (Clopper-Pearson) tests, at sample sizes that are fixed before the first draw. The
interval holds the candidates that none of their tests has rejected. It is wrong only if a test of
the true p rejects, so a union bound over that one list suffices, and each list may spend all alpha.

Most of alpha goes into a main test on each side. That test is at the sample size at which the
candidate would be the end of an interval that just reaches the goal. The rest goes into a test a
little earlier, one a little later, and "looks": two-sided tests of all candidates at geometrically
spaced sample sizes, which reject the candidates that are far off.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

Goal = Callable[[int, int], bool]  # whether a lower and an upper bound are tight enough
HitCounter = Callable[[int], float]  # maps k to the number of hits among the first k draws

MAIN_TEST_WEIGHT = 0.72  # the main test's part of alpha
# The early, main and late test: (multiple of the main test's sample size, part of alpha).
_TESTS = (0.85, 0.08), (1.0, MAIN_TEST_WEIGHT), (1.25, 0.12)
_LOOKS_WEIGHT = 1 - sum(weight for _, weight in _TESTS)
_LOOK_RATIO = 1.2  # between the sample sizes of successive looks
# On the main test's size. Nearby candidates are tested at other sizes, so on other samples.
_SIZE_MARGIN = 1.07
_UP = 1  # the direction in which the lower bound moves
_DOWN = -1  # and the upper bound


@dataclass(frozen=True, eq=False)
class SequentialBounds:
    """Bounds on `n_members + n_rest * p`, which all hold together with probability `1 - alpha`."""

    n_members: int
    n_rest: int
    goal: Goal
    alpha: float
    expected_draws: int  # the bounds are tightest near this sample size
    looks_only: bool = False  # for a goal that is beyond the budget: the looks get all of alpha
    _main_test_sizes: dict[tuple[int, int], int] = field(default_factory=dict)  # a cache

    def after(self, n_draws: int, sure: HitCounter, maybe: HitCounter) -> tuple[int, int]:
        """The bounds after `n_draws` draws, if the hits are always between `sure` and `maybe`."""
        low, high = self._latest_look(n_draws, sure, maybe)
        if not (self.looks_only or self.goal(*self._as_sizes(low, high))):
            low = self._tighten(low, _UP, n_draws, sure)
            high = self._tighten(high, _DOWN, n_draws, maybe)
        return self._as_sizes(low, high)

    def draws_needed(self, n_draws: int, hits: HitCounter, fraction: float) -> int:
        """About the sample size that reaches the goal, if this fraction of later draws are hits."""

        def forecast(k: int) -> float:
            return hits(min(k, n_draws)) + fraction * max(k - n_draws, 0)

        def suffices(sample_size: float) -> bool:
            return self.goal(*self.after(math.ceil(sample_size), forecast, forecast))

        low = max(n_draws, 1.0)
        high = max(1.25 * n_draws, self.expected_draws)
        while not suffices(high) and high < 64 * self.n_rest + 256:
            low = high
            high = 1.5 * high
        while high > 1.015 * low + 1:
            middle = math.sqrt(low * high)
            if suffices(middle):
                high = middle
            else:
                low = middle
        return math.ceil(high)

    def _as_sizes(self, low: float, high: float) -> tuple[int, int]:
        """Bounds on p as bounds on the size, rounded inwards with a tolerance for float error."""
        lower = math.ceil(self.n_rest * low - 1e-6)
        upper = math.floor(self.n_rest * high + 1e-6)
        return self.n_members + lower, self.n_members + upper

    def _latest_look(
        self, n_draws: int, sure: HitCounter, maybe: HitCounter
    ) -> tuple[float, float]:
        """The bounds on p from the last look that is within `n_draws`.

        Look j is at `expected_draws * _LOOK_RATIO**j` draws, for any integer j. Over all j, the
        terms 1 / ((|j| + 4) (|j| + 5)) add up to 1/4 + 1/5 = 0.45, so the weights add up to 1.
        """
        j = math.floor(math.log((n_draws + 1e-9) / self.expected_draws, _LOOK_RATIO))
        sample_size = min(math.floor(self.expected_draws * _LOOK_RATIO**j), n_draws)
        looks_alpha = self.alpha if self.looks_only else self.alpha * _LOOKS_WEIGHT
        alpha = looks_alpha / (0.45 * (abs(j) + 4) * (abs(j) + 5))
        low = lower_confidence_bound(sure(sample_size), sample_size, alpha / 2)
        high = upper_confidence_bound(maybe(sample_size), sample_size, alpha / 2)
        return low, high

    def _tighten(self, bound: float, direction: int, n_draws: int, hits: HitCounter) -> float:
        """Move a bound on p, a cell at a time, past the candidates that their own tests reject."""
        confidence_bound = lower_confidence_bound if direction == _UP else upper_confidence_bound
        tighter = max if direction == _UP else min
        cell = self._cell_of(bound)
        while 0 <= cell < self._n_cells:
            for multiple, weight in _TESTS:
                sample_size = int(multiple * self._main_test_size(cell, direction))
                if sample_size <= n_draws:
                    alpha = weight * self.alpha / 2
                    bound = tighter(bound, confidence_bound(hits(sample_size), sample_size, alpha))
            far_edge = self._edge(cell + 1 if direction == _UP else cell)
            if direction * bound <= direction * far_edge:
                break
            bound = far_edge  # this cell's tests say nothing about the next cell
            cell += direction
        return bound

    @property
    def _n_cells(self) -> int:
        """The number of cells that [0, 1] is cut into. All candidates in a cell get the same tests.

        Cells are of equal width in arcsin(sqrt(p)), where the standard error does not depend on p.
        At `expected_draws`, each is at most a fifth of a standard error wide.
        """
        return math.ceil(16 * math.sqrt(max(self.expected_draws, 400)))

    def _cell_of(self, p: float) -> int:
        return min(int(math.asin(math.sqrt(p)) / math.pi * 2 * self._n_cells), self._n_cells - 1)

    def _edge(self, cell: int) -> float:
        """The lowest candidate in a cell."""
        return math.sin(cell / self._n_cells * math.pi / 2) ** 2

    def _main_test_size(self, cell: int, direction: int) -> int:
        """The draws at which a normal interval from the cell, in `direction`, meets the goal."""
        if (cell, direction) not in self._main_test_sizes:
            p = (self._edge(cell) + self._edge(cell + 1)) / 2

            def too_wide(n_vertices: int) -> bool:
                low, high = sorted((p, p + direction * n_vertices / self.n_rest))
                return not self.goal(*self._as_sizes(low, high))

            max_width = 1 - p if direction == _UP else p
            widths = range(int(max_width * self.n_rest) + 1)  # in vertices
            width = max(bisect_left(widths, True, key=too_wide) - 1, 0.5) / self.n_rest
            ends = p, p + direction * width
            deviations = sum(math.sqrt(max(end * (1 - end), 0)) for end in ends)
            z = NormalDist().inv_cdf(max(MAIN_TEST_WEIGHT * self.alpha / 2, 1e-308))
            # The second term is a continuity correction.
            sample_size = _SIZE_MARGIN * ((z * deviations / width) ** 2 + 2 / width)
            sample_size = max(sample_size, 0.6 * self.expected_draws)
            self._main_test_sizes[cell, direction] = math.ceil(sample_size)
        return self._main_test_sizes[cell, direction]


def lower_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies above the true proportion with probability at most `alpha`.

    It is the exact one of Clopper and Pearson. For an extremely small `alpha` SciPy returns NaN,
    which fails every comparison, and the bound is then the trivial one.
    """
    from scipy.special import betaincinv

    bound = float(betaincinv(hits, draws - hits + 1, alpha)) if hits > 0 else 0.0
    return bound if bound >= 0 else 0.0


def upper_confidence_bound(hits: Any, draws: float, alpha: float) -> float:
    """A bound that lies below the true proportion with probability at most `alpha`."""
    from scipy.special import betainccinv

    bound = float(betainccinv(hits + 1, draws - hits, alpha)) if hits < draws else 1.0
    return bound if bound <= 1 else 1.0
