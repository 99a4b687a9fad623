"""Recognises objects of optional libraries, without importing the libraries."""

import sys
from typing import Any


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance(value, module.name)`. If the module was never imported, this is False."""
    cls = getattr(sys.modules.get(module), name, None)
    return cls is not None and isinstance(value, cls)


def is_sparse(value: Any) -> bool:
    """Whether this is a scipy.sparse matrix or array."""
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def is_fingerprint(item: Any) -> bool:
    """Whether this is an RDKit bit vector."""
    names = ("ExplicitBitVect", "SparseBitVect")
    return any(is_instance(item, "rdkit.DataStructs", name) for name in names)


def is_networkx_view(value: Any) -> bool:
    """Whether this is a view of a networkx graph's nodes, edges or degrees."""
    return type(value).__module__ == "networkx.classes.reportviews"


def is_graph(value: Any) -> bool:
    """Whether this is a graph of networkx, rustworkx or igraph."""
    classes = (
        ("networkx", "Graph"),
        ("igraph", "Graph"),
        ("rustworkx", "PyGraph"),
        ("rustworkx", "PyDiGraph"),
    )
    return any(is_instance(value, module, name) for module, name in classes)
