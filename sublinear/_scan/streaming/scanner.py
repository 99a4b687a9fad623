"""Supplies the scan primitive from stored data, in few passes and bounded memory."""

from sublinear._storage.protocol import StoredRows
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

from .index import StreamingIndex
from .rank_index import StreamingRankIndex
from .reader import StreamingReader
from .reference import IndexWithReference, StoredReference


class StreamingScanner:
    """A `Scanner` of stored rows, whose radii share each pass."""

    streamed, spatial, interpreted = True, False, False

    def __init__(
        self, reader: StreamingReader, radii: Floats, run: Run, given: StoredRows | None = None
    ) -> None:
        self._given = given and StoredReference(given, reader)
        self.reader, self.maker = reader, reader.maker(radii, run)
        self.radii, self.block, self.grain = radii, reader.block, min(256, reader.max_rows)
        self.max_members: float = reader.max_rows

    @property
    def passes(self) -> int:
        return self.reader.passes

    def prefix_for(self, questions: int) -> int:
        return self.reader.first_prefix

    def empty_index(self) -> StreamingIndex:
        if self._given:
            return IndexWithReference(self._given, self.reader, self.maker)
        return StreamingIndex(self.reader, self.maker)

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> StreamingRankIndex:
        return StreamingRankIndex(self.reader, self.maker, maybe)
