"""Reads the nodes, edges and weights of networkx, rustworkx and igraph graphs."""

import contextlib
import decimal
import inspect
import math
import numbers
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, repeat
from typing import Any

import numpy as np

from sublinear._data.containers.libraries import is_instance
from sublinear._support.warning import warn
from sublinear_kernels.structures.adjacency import Edges

from .nodes import Nodes

Weight = str | Callable[..., Any] | None

_MISSING = object()
_NUMBERS = int | numbers.Real | decimal.Decimal | np.bool_


def nodes_of(graph: Any) -> Nodes:
    """The nodes, called what the library calls them. igraph's may be asked for by name too."""
    if is_instance(graph, "networkx", "Graph"):
        return Nodes(len(graph), graph)
    if is_instance(graph, "igraph", "Graph"):
        named = "name" in graph.vs.attributes()
        return Nodes(graph.vcount(), aliases=graph.vs["name"] if named else None)
    labels = list(graph.node_indices())
    return Nodes(len(labels), labels if labels and labels[-1] >= len(labels) else None)


def edges_of(graph: Any, nodes: Nodes, weight: Weight) -> Edges:
    """The edges between node numbers, without self-loops. A weight that is missing is 1."""
    place = range(nodes.n) if nodes.labels is None else nodes.numbers
    tails, heads, weights, missing = array("q"), array("q"), array("d"), 0
    for tail, head, value in _weighted(graph, weight):
        if (first := place[tail]) != (second := place[head]):
            if value is _MISSING:
                value, missing = 1.0, missing + 1
            tails.append(first)
            heads.append(second)
            plain = type(value) is float and 0 <= value < math.inf
            weights.append(value if plain else _as_float(tail, head, value))
    if missing:
        _doubt_weights(graph, weight, missing, len(weights))
    return Edges(np.asarray(tails), np.asarray(heads), np.asarray(weights))


def bad_weight(tail: Any, head: Any, weight: Any) -> ValueError:
    """The error for a weight that is no length."""
    fix = ": convert it, or pass a function as weight=" if isinstance(weight, str) else ""
    return ValueError(
        f"the edge ({tail!r}, {head!r}) has weight {weight!r}, "
        f"but a weight must be a finite real number that is not negative{fix}"
    )


def _with_data(graph: Any) -> Iterable[tuple[Any, Any, Any]]:
    """Each edge's ends, and its attributes or payload."""
    if is_instance(graph, "networkx", "Graph"):
        return iter(graph.edges(data=True))
    if is_instance(graph, "igraph", "Graph"):
        return ((*edge.tuple, edge.attributes()) for edge in graph.es)
    return graph.weighted_edge_list()


def _weighted(graph: Any, weight: Weight) -> Iterable[tuple[Any, Any, Any]]:
    if callable(weight):
        return _by_function(graph, weight)
    if is_instance(graph, "igraph", "Graph"):
        values = graph.es[weight] if weight in graph.es.attributes() else repeat(None)
        absent = 1.0 if weight is None else _MISSING
        edges = zip(graph.get_edgelist(), values, strict=False)
        return ((tail, head, absent if value is None else value) for (tail, head), value in edges)
    if weight is None:
        return ((tail, head, 1.0) for tail, head, _ in _with_data(graph))
    if is_instance(graph, "networkx", "Graph"):
        return graph.edges(data=weight, default=_MISSING)
    return ((tail, head, _of_payload(data, weight)) for tail, head, data in _with_data(graph))


def _of_payload(data: Any, name: str) -> Any:
    if isinstance(data, float | _NUMBERS) or getattr(data, "shape", None) == ():
        return data if name == "weight" else _MISSING
    return data.get(name, _MISSING) if isinstance(data, Mapping) else getattr(data, name, _MISSING)


def _by_function(graph: Any, weight: Callable[..., Any]) -> Iterator[tuple[Any, Any, Any]]:
    """It takes `(u, v, data)` as in networkx, or `data` as in rustworkx. None hides an edge."""
    try:
        inspect.signature(weight).bind(None)
        takes_ends = False
    except (TypeError, ValueError) as error:  # a ValueError is for a builtin with no signature
        takes_ends = isinstance(error, TypeError)
    for tail, head, data in _with_data(graph):
        if (value := weight(tail, head, data) if takes_ends else weight(data)) is not None:
            yield tail, head, value


def _as_float(tail: Any, head: Any, weight: Any) -> float:
    weight = _scalar(weight)
    if isinstance(weight, _NUMBERS):
        with contextlib.suppress(OverflowError, ValueError):
            if 0 <= float(weight) < math.inf:
                return float(weight)
    raise bad_weight(tail, head, weight)


def _scalar(value: Any) -> Any:
    """The number in an array or a tensor of no dimensions. Anything else stays as it is."""
    return value.item() if getattr(value, "shape", None) == () else value


def _doubt_weights(graph: Any, name: Weight, missing: int, count: int) -> None:
    if missing < count:
        warn(
            f"{missing:,} of the graph's {count:,} edges have no {name!r}, and count as 1: give "
            "each edge one, or pass a function as weight="
        )
        return
    others = ", ".join(map(repr, _numeric_attributes(graph)))
    if name != "weight":
        raise ValueError(
            f"no edge has the attribute {name!r}; the numeric ones are: {others or 'none'}"
        )
    if others:
        warn(
            f"the graph's edges have no 'weight', so each counts as 1, but they have {others}: "
            "name the length with weight=, or pass weight=None to count edges"
        )


def _numeric_attributes(graph: Any) -> list[Any]:
    if is_instance(graph, "igraph", "Graph") and not graph.es.attributes():
        return []
    records = filter(None, (_attributes(data) for _, _, data in _with_data(graph)))
    found = {
        name: None
        for record in islice(records, 1000)
        for name, value in record.items()
        if _is_numeric(value)
    }
    return list(found)


def _attributes(data: Any) -> Mapping[Any, Any]:
    """What an edge holds, by name. The places of a plain tuple or list stand for names."""
    if isinstance(data, Mapping):
        return data
    if names := getattr(data, "_fields", None) or getattr(data, "__slots__", None):
        return {name: getattr(data, name, None) for name in names}
    if isinstance(data, tuple | list):
        return {f"data[{at}]": value for at, value in enumerate(data)}
    return getattr(data, "__dict__", {})


def _is_numeric(value: Any) -> bool:
    """Decimals count as text too, since files such as GraphML often hold lengths so."""
    if isinstance(value := _scalar(value), str):
        return bool(re.fullmatch(r"\d+\.\d+", value))
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
