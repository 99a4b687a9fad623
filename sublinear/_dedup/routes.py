"""Takes a corpus to where it can be worked on: memory, a temporary file, passes, or a cluster."""

import contextlib

import numpy as np

from sublinear._input.duplicates import Corpus
from sublinear._mis.estimator import Estimator, Size
from sublinear._mis.sequential import Goal
from sublinear._scan.protocols import NO_WITNESSES, TooManyMembers, Witnesses
from sublinear._scan.streaming.reader import StreamingReader, TooManyPasses
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.scratch import Scratch

from .engines import Task, engine_on, find_witnesses, streamed_engine

_MOST_PASSES = 32  # beyond which an estimate is given up for the count itself


class Route:
    """One call's way through a corpus."""

    def __init__(self, corpus: Corpus, task: Task, scratch: Scratch, run: Run) -> None:
        self._corpus, self._task, self._scratch, self._run = corpus, task, scratch, run
        self._stack = corpus.data if isinstance(corpus.data, ConcatenatedRows) else None
        self.passes = 0  # over stored data

    def _at_hand(self) -> Corpus:
        """The corpus with any row a step away. The engines' codes then share its budget."""
        if not self._stack:
            return self._corpus
        self.passes += 1
        self._run.zeros = self._scratch.zeros
        return self._corpus._replace(data=self._stack.materialise(self._scratch, self._run))

    def find_witnesses(self) -> tuple[Witnesses, bool]:
        """Every item's witness, and whether no chances were taken."""
        if self._stack and self._stack.on_cluster(self._scratch.memory):
            from .distributed.driver import find_witnesses_on_dask

            self.passes += 1
            return find_witnesses_on_dask(self._stack, self._task, self._scratch.asked, self._run)
        return find_witnesses(self._at_hand(), self._task, self._run)

    def estimate(self, goal: Goal, delta: float) -> Size:
        """The number of rows that stay. It takes the risk `delta` beside that of the task."""
        stack, task, memory, run = self._stack, self._task, self._scratch.memory, self._run
        estimator = Estimator(delta, task.rng, run)
        if not (stack and self._streams(stack)):
            engine = engine_on(self._at_hand(), task, NO_WITNESSES, run)
            return estimator.sizes(engine, [goal])[0]
        reader = StreamingReader(stack.X, task.order, memory, run)
        if run.limit == UNLIMITED:
            reader.most_passes = _MOST_PASSES
        with contextlib.suppress(
            TooManyMembers, TooManyPasses
        ):  # as on sorted rows with long chains
            (size,) = estimator.sizes(streamed_engine(stack, task, reader, run), [goal])
            self.passes = reader.passes
            return size
        self.passes = reader.passes
        del reader
        kept = int(np.count_nonzero(self.find_witnesses()[0].items[stack.n_reference :] < 0))
        return Size(1, goal, kept, kept, 0.0, exact=True)

    def _streams(self, stack: ConcatenatedRows) -> bool:
        """An estimate needs no copy of the rows, and makes none that would crowd the disk."""
        if any(side.remote for side in stack.sides):
            return True
        return stack.needs_file(self._scratch.memory) and 2 * stack.nbytes > self._scratch.free
