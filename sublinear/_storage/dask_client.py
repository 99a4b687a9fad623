"""Finds the Dask cluster, and gets values to its workers in a way that Dask can replay."""

import pickle
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
from numpy.typing import NDArray

from sublinear._data.containers.libraries import is_instance

_GRAPH_BYTES = 2**21  # Dask warns of a task graph of 10 MB


class Opaque:
    """Keeps Dask from searching or hashing a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


def current_client() -> Any:
    """The `distributed.Client` on which Dask computes now, or None."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if is_instance(client, "distributed", "Client") else None


def sent(values: list[Any]) -> list[Any]:
    """Each value as a lazy `Opaque`.

    For a cluster, large values go ahead in small graphs. They are tasks, and not scattered, so
    that Dask can replay them. They last for one pass, so nothing here is bound to one client.
    """
    if current_client() is None:
        return [dask.delayed(_same)(Opaque(value)) for value in values]
    pieces: list[Any] = []
    batch, size, ends = [], 0, [0]
    for data in map(cloudpickle.dumps, values):
        for at in range(0, len(data), _GRAPH_BYTES):
            piece = data[at : at + _GRAPH_BYTES]
            batch.append(dask.delayed(_same)(Opaque(piece)))
            if (size := size + len(piece)) >= _GRAPH_BYTES:
                pieces += dask.persist(*batch)
                batch, size = [], 0
        ends.append(len(pieces) + len(batch))
    pieces += batch
    return [dask.delayed(_unpickle)(*pieces[start:end]) for start, end in pairwise(ends)]


def sent_rows(rows: NDArray[Any]) -> list[tuple[int, int, Any]]:
    """Rows in memory as lazy chunks, each after its start and its end."""
    step = max(1, 8 * _GRAPH_BYTES // rows[0].nbytes)
    spans = list(pairwise([*range(0, len(rows), step), len(rows)]))
    chunks = sent([rows[start:end] for start, end in spans])
    return [(*span, chunk.value) for span, chunk in zip(spans, chunks, strict=True)]


def _same(value: Opaque) -> Opaque:
    return value


def _unpickle(*pieces: Opaque) -> Opaque:
    return Opaque(pickle.loads(b"".join(piece.value for piece in pieces)))
