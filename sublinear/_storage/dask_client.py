"""Finds the current Dask client, and sends values to its workers as tasks."""

import pickle
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
from numpy.typing import NDArray

from sublinear._data.containers.libraries import is_instance

_GRAPH_BYTES = 2**21  # of data in one task graph, well below the 10 MB at which Dask warns
_CHUNK_BYTES = 2**24  # of the chunks into which rows in memory are divided


class Opaque:
    """Wraps a task's argument, so that Dask neither searches it for keys nor hashes it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def current_client() -> Any:
    """The `distributed.Client` that is Dask's current scheduler, or None."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if is_instance(client, "distributed", "Client") else None


def to_delayed(values: list[Any]) -> list[Any]:
    """Turn each value into a delayed `Opaque`.

    On a cluster, the values are pickled and cut into pieces, and those are persisted a few at a
    time, so that no task graph is large. The pieces are tasks and not scattered data, because Dask
    can recompute a task if its worker dies. The results are tied to the current client, so callers
    do not keep them from one pass to the next.
    """
    if current_client() is None:
        return [dask.delayed(_identity)(Opaque(value)) for value in values]
    pieces: list[Any] = []
    pending = []  # the pieces that are not persisted yet
    pending_bytes = 0
    offsets = [0]  # value i has the pieces from `offsets[i]` up to `offsets[i + 1]`
    for pickled in map(cloudpickle.dumps, values):
        for start in range(0, len(pickled), _GRAPH_BYTES):
            piece = pickled[start : start + _GRAPH_BYTES]
            pending.append(dask.delayed(_identity)(Opaque(piece)))
            pending_bytes += len(piece)
            if pending_bytes >= _GRAPH_BYTES:
                pieces += dask.persist(*pending)
                pending = []
                pending_bytes = 0
        offsets.append(len(pieces) + len(pending))
    pieces += pending
    return [dask.delayed(_unpickle)(*pieces[start:end]) for start, end in pairwise(offsets)]


def delayed_chunks(rows: NDArray[Any]) -> list[tuple[int, int, Any]]:
    """Divide rows in memory into `(start, end, delayed chunk)`."""
    chunk_height = max(1, _CHUNK_BYTES // rows[0].nbytes)
    spans = list(pairwise([*range(0, len(rows), chunk_height), len(rows)]))
    chunks = to_delayed([rows[start:end] for start, end in spans])
    return [(start, end, chunk.value) for (start, end), chunk in zip(spans, chunks, strict=True)]


def _identity(value: Opaque) -> Opaque:
    return value


def _unpickle(*pieces: Opaque) -> Opaque:
    return Opaque(pickle.loads(b"".join(piece.value for piece in pieces)))
