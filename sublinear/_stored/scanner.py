"""Supplies the scan primitive from stored data, in few passes and bounded memory."""

from sublinear._input.stored.protocol import Stored
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

from .given import Given, MembersBehind
from .members import StreamMembers
from .reader import Reader
from .targets import StreamTargets


class StreamScanner:
    """A `Scanner` of stored rows, whose radii share each pass."""

    streamed, indexed, interpreted = True, False, False

    def __init__(
        self, reader: Reader, radii: Floats, run: Run, given: Stored | None = None
    ) -> None:
        self._given = given and Given(given, reader)
        self.reader, self.maker = reader, reader.maker(radii, run)
        self.radii, self.block, self.grain = radii, reader.block, min(256, reader.room)
        self.room: float = reader.room

    @property
    def passes(self) -> int:
        return self.reader.passes

    def prefix_for(self, questions: int) -> int:
        return self.reader.first_prefix

    def members(self) -> StreamMembers:
        if self._given:
            return MembersBehind(self._given, self.reader, self.maker)
        return StreamMembers(self.reader, self.maker)

    def everyone(self, order: Indices, maybe: Masks, run: Run) -> StreamTargets:
        return StreamTargets(self.reader, self.maker, maybe)
