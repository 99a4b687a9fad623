"""Opens pickles that name private modules which have since moved.

Each such module gets a stand-in in `sys.modules`, which hands out today's objects. A graph of
version 1 was pickled by its private parts: those load as bare records, and `_Graph` turns them
into the state of version 2. No other code knows the old names.

The strings and attribute names in this file describe released files, so they never change.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from ._input.graphs import Graph

# The public objects that each old module held.
_PUBLIC = {
    "sublinear._curve": "MISCurve mis_curve",
    "sublinear._forest": "ForestEstimate SteinerForest estimate_steiner_forest steiner_forest",
    "sublinear._graphs": "implicit_graph radius_graph",
    "sublinear._input.networks.stp": "read_stp",
    "sublinear._input.stored.files.rows": "open_rows",
    "sublinear._levels": "Level",
    "sublinear._mis": "MISEstimate MISOracle estimate_mis greedy_mis",
    "sublinear._radius_search": "RadiusEstimate radius_for_size",
    "sublinear._stp": "SteinerInstance read_stp",
}

# The tasks of `FileRows.to_dask` name private classes: their old modules, and today's.
_MOVED = {
    "sublinear._input.stored.files.npy": "sublinear._storage.files.npy",
    "sublinear._input.stored.files.parquet": "sublinear._storage.files.parquet",
    "sublinear._input.stored.files.rows": "sublinear._storage.files.rows",
}
_PARENTS = "sublinear._input.networks", "sublinear._input.stored", "sublinear._input.stored.files"

# Old modules whose names today's modules have. These are extended, and not replaced.
_STILL_THERE = "sublinear._forest", "sublinear._mis"

# The kind of each space, and its fields after the first. A field "-" is dropped.
_SPACES = {
    "Dense": ("dense", "left -"),
    "Bits": ("bits", "left - width"),
    "SparseRows": ("sparse", "indptr indices data width"),
    "Table": ("table", "values n condensed"),
    "JittedMetric": ("compiled metric", "function rows"),
    "JittedAdjacency": ("compiled adjacency", "function args"),
}
_FORMULAS = (
    "euclidean manhattan chebyshev cosine angular hamming jaccard bit_hamming haversine "
    "great_circle given adjacency"
).split()


class _Record:
    """Any object that was pickled by its attributes."""


class _Space(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Space":
        return super().__new__(cls, fields)


class _Graph(Graph):
    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__class__ = Graph  # type: ignore[assignment]
        state = {
            "version": 2,
            "data": _packed(saved["_data"]),
            "radius": saved["_radius"],
            "n": saved["_nodes"].n,
            "labels": saved["_nodes"].labels,
            "memory": saved["_memory"],
        }
        self.__setstate__(state)


def _packed(data: Any) -> dict[str, Any]:
    if isinstance(data, tuple):
        return {"kind": "lists", "indptr": data[0], "indices": data[1]}
    if hasattr(data, "tails"):
        return {"kind": "network", "edges": (data.tails, data.heads, data.weights)}
    metric = _FORMULAS[data.metric.formula]
    metric = "bit_jaccard" if (metric, data.metric.rows) == ("jaccard", "packed") else metric
    if hasattr(data, "array"):
        return {"kind": "stored", "metric": metric, "array": data.array}
    if isinstance(data.space, _Record):
        return {"kind": "function", "metric": metric, "fields": vars(data.space)}
    kind, names = _SPACES[type(data.space).__name__]
    pairs = zip(names.split(), data.space[1:], strict=True)
    return {"kind": kind, "metric": metric, "fields": {k: v for k, v in pairs if k != "-"}}


_PRIVATE: dict[str, dict[str, type]] = {
    "sublinear._dask": {"DaskStored": _Record},
    "sublinear._functions": {"PythonFunction": _Record},
    "sublinear._graphs": {"Graph": _Graph},
    "sublinear._metrics": {"Metric": _Record},
    "sublinear._network": {"Network": _Record},
    "sublinear._nodes": {"Nodes": _Record},
    "sublinear._source": {"Source": _Record},
    "sublinear._stored": {"Mapped": _Record, "Stored": _Record},
    "sublinear_kernels.spaces": {name: type(name, (_Space,), {}) for name in _SPACES},
}


def install(public: Callable[[str], Any]) -> None:
    """Make the old names importable. `public(name)` gives today's public object of that name."""

    def find(module: str, name: str) -> Any:
        if name in _PUBLIC.get(module, "").split():
            return public(name)
        if name in _PRIVATE.get(module, ()):
            return _PRIVATE[module][name]
        if module in _MOVED and name in ("NpyPart", "ParquetPart", "_Block"):
            return getattr(import_module(_MOVED[module]), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    for name in {*_PUBLIC, *_PRIVATE, *_MOVED, *_PARENTS}:
        module = import_module(name) if name in _STILL_THERE else ModuleType(name)
        vars(module)["__getattr__"] = partial(find, name)
        sys.modules[name] = module
