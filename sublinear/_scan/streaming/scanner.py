"""The `Scanner` of stored rows, on which `ScanEngine` runs as it does in memory."""

from sublinear._scan.costs import Costs, Outlook, Traits, flat_costs
from sublinear._scan.protocols import Scanner
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run

from .index import StreamingIndex
from .query_tables import keys_for
from .rank_index import StreamingRankIndex
from .reader import StreamingReader
from .reference import IndexWithReference, StoredReference


class StreamingScanner(Scanner[StreamingIndex]):
    """Makes the streaming indexes of one input. Each pass serves all of its radii."""

    traits = Traits(streamed=True, in_passes=True)

    def __init__(self, reader: StreamingReader, radii: Floats, run: Run) -> None:
        self._reference = StoredReference(reader.reference, reader) if reader.reference else None
        reader.passes_left = reader.passes_per_scanner
        self.reader = reader
        self.factory = reader.index_factory(radii, run)
        self._keys = keys_for(reader.sample(), float(radii[-1]))
        self.radii = radii
        self.search_batch = reader.search_batch
        self.max_members = reader.max_rows

    @property
    def greedy_batch(self) -> int:
        return min(256, self.reader.max_rows)

    def costs(self, outlook: Outlook) -> Costs:
        return flat_costs(outlook)._replace(growth=16.0)  # each step takes passes

    def prefix_for(self, n_calls: int) -> int:
        return self.reader.first_prefix

    def empty_index(self) -> StreamingIndex:
        if self._reference:
            return IndexWithReference(self._reference, self.reader, self.factory)
        return StreamingIndex(self.reader, self.factory)

    def rank_index(self, order: Indices, maybe: Masks, run: Run) -> StreamingRankIndex:
        return StreamingRankIndex(self.reader, self.factory, self._keys, maybe)
