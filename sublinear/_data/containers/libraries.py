"""Recognises objects of optional libraries, without importing the libraries."""

import sys
from typing import Any


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of an optional package, without importing the package."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_sparse(value: Any) -> bool:
    """Whether this is a scipy.sparse matrix or array."""
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def is_fingerprint(item: Any) -> bool:
    """Whether this is an RDKit bit vector."""
    kinds = ("ExplicitBitVect", "SparseBitVect")
    return any(is_instance(item, "rdkit.DataStructs", kind) for kind in kinds)


def is_graph(value: Any) -> bool:
    """Whether this is a graph of networkx, rustworkx or igraph."""
    kinds = (
        ("networkx", "Graph"),
        ("igraph", "Graph"),
        ("rustworkx", "PyGraph"),
        ("rustworkx", "PyDiGraph"),
    )
    return any(is_instance(value, *kind) for kind in kinds)
