"""An engine with no index, for a short prefix: a first estimate compiles 1.5 times as fast."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.protocols import Costs, Traits
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.mis.greedy import greedy_without_index

from .engine import Engine


class UnindexedEngine(Engine):
    """Measures each vertex against the members. It has no oracle, and keeps to no query limit."""

    traits = Traits()

    def __init__(self, source: Source, order: Indices, radii: Floats) -> None:
        self._space = source.rows
        self._radii = frozen(radii)
        super().__init__(frozen(order), len(self._radii))

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        return Costs(vertex=n_members + n_later_members / 2 + 1, sample=np.inf, setup=0.0)

    def grow(self, end: int, run: Run) -> None:
        joined = self.memo.maybe[:end].copy()
        run.count(greedy_without_index(self._space, self._radii, self.order, self.prefix, joined))
        self._append_to_prefix(joined[self.prefix :])
