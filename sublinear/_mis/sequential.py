"""Bounds on a size from a sample that keeps growing. They hold however it is grown or stopped.

Only the true share can be wrongly excluded, so each share may spend the whole risk by itself.
Most of it goes into one exact binomial test on each side, at the number of draws at which
that share would be the end of an interval that just meets the goal. The rest goes into a test a
little earlier, one a little later, and looks at geometric sizes, which exclude the shares that are
far off. All these sizes are fixed before the first draw, so a union bound over the true share's
tests covers any rule for stopping.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist

from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound

Goal = Callable[[int, int], bool]  # whether a lower and an upper bound are tight enough
Hits = Callable[[int], float]  # among this many first draws

OWN_RISK = 0.72  # the part for each share's own test
_TESTS = (0.85, 0.08), (1.0, OWN_RISK), (1.25, 0.12)  # (size, risk): an early, that, and a late one
_LOOK_RISK = 1 - sum(alpha for _, alpha in _TESTS)
_RATIO = 1.2  # between the sizes of looks
_MARGIN = 1.07  # a share's neighbours are tested at other sizes, on a slightly different sample


@dataclass(frozen=True, eq=False)
class SequentialBounds:
    """The size is `members`, plus `rest` times the share of hits among uniform draws."""

    members: int
    rest: int
    goal: Goal
    alpha: float
    expected: int  # draws; the bounds are tightest near this many
    short: bool = False  # whether the goal is beyond the budget; the looks then get all the risk
    _sizes: dict[tuple[int, int], int] = field(default_factory=dict)

    def after(self, draws: int, sure: Hits, maybe: Hits) -> tuple[int, int]:
        """Bounds on the size, if the hits are always between `sure` and `maybe`."""
        low, high = self._look(draws, sure, maybe)
        if not (self.short or self.goal(*self._as_sizes(low, high))):
            low, high = self._test(low, 1, draws, sure), self._test(high, -1, draws, maybe)
        return self._as_sizes(low, high)

    def draws_needed(self, draws: int, hits: Hits, share: float) -> int:
        """About when the goal will be met, if the draws that follow show this share."""

        def foreseen(count: int) -> float:
            return hits(min(count, draws)) + share * max(count - draws, 0)

        def met(count: float) -> bool:
            return self.goal(*self.after(math.ceil(count), foreseen, foreseen))

        low, high = max(draws, 1.0), max(1.25 * draws, self.expected)
        while not met(high) and high < 64 * self.rest + 256:
            low, high = high, 1.5 * high
        while high > 1.015 * low + 1:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if met(middle) else (middle, high)
        return math.ceil(high)

    def _as_sizes(self, low: float, high: float) -> tuple[int, int]:
        lower, upper = math.ceil(self.rest * low - 1e-6), math.floor(self.rest * high + 1e-6)
        return self.members + lower, self.members + upper

    def _look(self, draws: int, sure: Hits, maybe: Hits) -> tuple[float, float]:
        """The latest look. The weights of the looks add up to 1 over all whole `turn`s."""
        turn = math.floor(math.log((draws + 1e-9) / self.expected, _RATIO))
        size = min(math.floor(self.expected * _RATIO**turn), draws)
        alpha = (
            self.alpha
            * (1 if self.short else _LOOK_RISK)
            / (0.45 * (abs(turn) + 4) * (abs(turn) + 5))
        )
        return lower_confidence_bound(sure(size), size, alpha / 2), upper_confidence_bound(
            maybe(size), size, alpha / 2
        )

    def _test(self, share: float, way: int, draws: int, hits: Hits) -> float:
        """Move a bound up (`way` 1) or down (-1) over the shares that their own tests exclude."""
        bound, furthest = (
            (lower_confidence_bound, max) if way > 0 else (upper_confidence_bound, min)
        )
        cell = min(int(math.asin(math.sqrt(share)) / math.pi * 2 * self._cells), self._cells - 1)
        while 0 <= cell < self._cells:
            for times, alpha in _TESTS:
                if (size := int(times * self._size(cell, way))) <= draws:
                    share = furthest(share, bound(hits(size), size, alpha * self.alpha / 2))
            if way * share <= way * (edge := self._edge(cell + (way > 0))):
                break
            share, cell = edge, cell + way
        return share

    @property
    def _cells(self) -> int:
        """Shares are tested in this many cells, each a fraction of a standard error wide."""
        return math.ceil(16 * math.sqrt(max(self.expected, 400)))

    def _edge(self, cell: int) -> float:
        return math.sin(cell / self._cells * math.pi / 2) ** 2

    def _size(self, cell: int, way: int) -> int:
        """The draws at which a cell's shares are tested, from the normal law."""
        if (cell, way) not in self._sizes:
            end = (self._edge(cell) + self._edge(cell + 1)) / 2
            room = 1 - end if way > 0 else end

            def too_wide(steps: int) -> bool:
                return not self.goal(*self._as_sizes(*sorted((end, end + way * steps / self.rest))))

            width = max(bisect_left(range(int(room * self.rest) + 1), True, key=too_wide) - 1, 0.5)
            width /= self.rest
            spread = sum(math.sqrt(max(p * (1 - p), 0)) for p in (end, end + way * width))
            z = NormalDist().inv_cdf(max(OWN_RISK * self.alpha / 2, 1e-308))
            size = _MARGIN * ((z * spread / width) ** 2 + 2 / width)
            self._sizes[cell, way] = math.ceil(max(size, 0.6 * self.expected))
        return self._sizes[cell, way]
