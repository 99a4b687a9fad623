"""Supplies the scan primitive from stored data, in few passes and bounded memory."""

from sublinear._input.stored.protocol import Stored
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

from .members import StreamMembers
from .reader import Reader
from .targets import StreamTargets


class StreamScanner:
    """A `Scanner` of stored rows, for one radius."""

    streamed, indexed, interpreted = True, False, False

    def __init__(
        self, stored: Stored, order: Indices, radii: Floats, memory: int, run: Run
    ) -> None:
        self.reader = reader = Reader(stored, order, radii, memory, run)
        self.radii, self.block, self.grain = radii, reader.block, min(256, reader.room)
        self.room: float = reader.room

    @property
    def passes(self) -> int:
        return self.reader.passes

    def prefix_for(self, questions: int) -> int:
        return self.reader.first_prefix

    def members(self) -> StreamMembers:
        return StreamMembers(self.reader)

    def everyone(self, order: Indices, maybe: Masks, run: Run) -> StreamTargets:
        return StreamTargets(self.reader, maybe)
