"""Chooses the estimator's next step at one radius: grow the prefix, or draw a sample.

Nothing here bears on the guarantee. It only needs each sample's `SequentialBounds` to be fixed
before the sample is drawn.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from sublinear._mis.engines.engine import Costs, Engine
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound

from .sequential import OWN_RISK, Goal, SequentialBounds

_TELLING_HITS = 8
_SAMPLE_RISK = 0.95  # the share of the risk that is left
_NO_PILOT = 400  # draws; a sample this small steers itself
_STEADY = 256  # draws; see `_fewest_draws`


class Plan(NamedTuple):
    """Start a new sample with `draws`, or if there are none, grow the prefix by `growth` times."""

    draws: int = 0
    bounds: SequentialBounds | None = None  # a pilot has none: it only steers
    growth: float = 1.0
    finishing: bool = False  # whether the exact answer looks like the cheaper one
    most: float = math.inf  # the draws beyond which to think again
    cap: float = math.inf  # the queries after which sampling has clearly gone wrong


@dataclass(frozen=True)
class Evidence:
    """What is known at one radius."""

    prefix: int
    rest: int  # the vertices beyond the prefix
    members: int  # in the prefix
    uncovered_fraction: float  # of the prefix's last vertices, those that joined
    draws: int  # from the rest, in the latest sample
    hits: float
    alpha: float  # what is left of delta

    @property
    def crowding(self) -> float:
        """The edge density at which a tree-like graph would show this open share."""
        return (1 / self.uncovered_fraction - 1) / max(self.prefix, 1) + 1e-18

    @property
    def share(self) -> float:
        """A guess at the members' share of the rest: that graph's, corrected by the sample."""
        spread = self.crowding * self.rest * self.uncovered_fraction
        prior = self.uncovered_fraction * math.log1p(spread) / spread
        return (self.hits + 1) / (self.draws + 1 / prior)

    @property
    def guess(self) -> float:
        """The likely size. A sample with enough hits speaks for itself."""
        share = self.hits / self.draws if self.hits >= _TELLING_HITS else self.share
        return self.members + share * self.rest

    def after_growth(self, factor: float) -> tuple["Evidence", float]:
        """The evidence, and the share, to expect after the prefix has grown."""
        step = int(self.prefix * (factor - 1))
        then = 1 / (1 + self.crowding * (self.prefix + step))
        more = self.share * self.rest
        gain = min(step * (self.uncovered_fraction + then) / 2, more / 2)
        members, rest = self.members + int(gain), self.rest - step
        grown = Evidence(self.prefix + step, rest, members, then, 0, 0, self.alpha)
        return grown, min((more - gain) / rest, 1.0)


class Budget(NamedTuple):
    """What is left, and what things have cost in queries."""

    members: float  # that the prefix still has room for
    queries_left: float
    for_prefix: float  # the part that may still go into the prefix, if it cannot be finished
    per_vertex: float
    per_sample: float  # 0 if there was no sample yet


def guessed_fractions(engine: Engine, n: int) -> list[float]:
    """For each radius, the members' share of `n` vertices, as the prefix alone suggests."""
    rest, radii = max(n - engine.prefix, 1), range(engine.live.bit_length())
    return [
        Evidence(engine.prefix, rest, 0, engine.uncovered_fraction(1 << k), 0, 0, 0).share
        for k in radii
    ]


def bands(shares: list[float], ratio: float) -> list[slice]:
    """Runs of radii whose shares are within a ratio.

    Beyond that, sharing costs more than it saves: a dense radius would have to meet all the
    members of a sparse one.
    """
    cuts = [0]
    for k, share in enumerate(shares):
        if ratio * share < shares[cuts[-1]]:
            cuts.append(k)
    return [slice(*ends) for ends in pairwise([*cuts, len(shares)])]


def draws_needed(known: Evidence, share: float, goal: Goal) -> int:
    """About the smallest sample that meets the goal if it shows this share."""
    low, high, alpha = 4.0, 64.0 * known.rest + 256, OWN_RISK * _SAMPLE_RISK * known.alpha / 2
    while high > 1.03 * low:
        draws = math.sqrt(low * high)
        lower, upper = (
            f(share * draws, draws, alpha) for f in (lower_confidence_bound, upper_confidence_bound)
        )
        more = math.ceil(known.rest * lower), math.floor(known.rest * upper)
        met = goal(known.members + more[0], known.members + more[1])
        low, high = (low, draws) if met else (draws, high)
    return math.ceil(high)


def _fewest_draws(known: Evidence, goal: Goal, costs: Costs) -> int:
    """A sample that may stop as soon as it has seen few removals would undercount them.

    So none stops before a size at which it has either seen many, or would stop regardless. Where
    an index makes draws cheap, more of them steady the estimate.
    """
    steady = min(_STEADY, 4.5 * draws_needed(known, 1.0, goal))
    return math.ceil(max(steady, min(0.25 * costs.setup / costs.sample, 4 * steady)))


def plan(engine: Engine, known: Evidence, goal: Goal, budget: Budget) -> Plan:
    """The next step."""
    share = known.share
    costs = engine.costs(known.members, known.uncovered_fraction, share * known.rest)
    exact = costs.vertex * known.rest
    exact_queries = exact if engine.in_queries else budget.per_vertex * known.rest
    can_finish = 1.3 * exact_queries <= budget.queries_left or costs.sample == math.inf
    can_finish &= share * known.rest < budget.members
    finish = Plan(growth=engine.growth_factor, finishing=True)
    if can_finish and costs.setup >= exact:
        return finish._replace(growth=math.inf if budget.queries_left > 1e4 * known.rest else 4.0)

    untried = known.draws == 0
    if engine.streamed and untried and known.uncovered_fraction > 0.4:
        # Each sample costs several passes, so the first should do. Turán's bound, with a margin.
        share = max(0.95 / (1 + 1.3 * known.crowding * known.rest), 0.44)
    needed = draws_needed(known, share, goal)
    sampling = 1.1 * needed * costs.sample + costs.setup
    if can_finish and sampling > 0.7 * exact:
        glance = max(128, min(needed // 16, 30 / max(min(share, 1 - share), 1e-9)))
        dear = glance * costs.sample + costs.setup > 0.05 * exact
        if dear or engine.streamed or 2 * known.draws > glance:
            return finish
        return Plan(int(glance), cap=0.1 * exact)  # the guess may be far off

    step = 0.5 * known.prefix * max(budget.per_vertex, 1.0)
    may_grow = can_finish or 2 * step < budget.for_prefix
    fitting = 1 + 0.9 * budget.members / (known.uncovered_fraction * known.prefix + 1)
    if may_grow and fitting >= 1.5 and _growth_pays(engine, known, goal, needed):
        return Plan(growth=min(4.0 if engine.streamed else 1.5, fitting))

    cap = max(4 * sampling, 0.5 * exact) if engine.in_queries else 50.0 * (known.rest + needed)
    cap = cap if can_finish else math.inf
    modelled = costs.sample if engine.in_queries else budget.per_vertex * 8
    per_sample = max(budget.per_sample, modelled if known.draws < 32 else 0.0)
    affordable = math.inf if can_finish else budget.queries_left / max(per_sample, 1.0)
    if affordable < 2:
        return finish  # the last queries may still add a member
    one_go = engine.streamed and share > 0.4
    if needed > _NO_PILOT and 64 * known.draws < min(needed, affordable) and not one_go:
        if (draws := min(needed / 28, affordable / 8)) >= max(8, 2 * known.draws):
            return Plan(int(draws), cap=cap)
    expected = math.ceil(min(1.15 * needed, 0.7 * affordable))
    bounds = SequentialBounds(
        known.members,
        known.rest,
        goal,
        _SAMPLE_RISK * known.alpha,
        expected,
        1.3 * needed > affordable,
    )
    first = max(expected * (1.1 if engine.streamed else 0.65), _fewest_draws(known, goal, costs))
    most = min(max(16 * expected, 4096), exact / costs.sample if can_finish else math.inf)
    return Plan(math.ceil(min(first, 0.4 * affordable)), bounds, most=max(most, 2 * first), cap=cap)


def _growth_pays(engine: Engine, known: Evidence, goal: Goal, needed: int) -> bool:
    """Whether half as much prefix again saves more sampling than it costs."""
    if (
        known.prefix < 2
        or known.prefix > known.rest
        or (engine.streamed and known.uncovered_fraction > 0.4)
    ):
        return False
    grown, share = known.after_growth(1.5)
    now = engine.costs(known.members, known.uncovered_fraction, known.share * known.rest)
    then = engine.costs(grown.members, grown.uncovered_fraction, share * grown.rest)
    cost = (grown.prefix - known.prefix) * engine.costs(
        grown.members, grown.uncovered_fraction, 0
    ).vertex
    fewer = draws_needed(grown, share, goal)
    return cost + fewer * then.sample < 0.97 * needed * now.sample
