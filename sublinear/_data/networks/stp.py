"""Read Steiner tree and forest instances: SteinLib's STP, its dialects, and N/E/S lists."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._support.arrays import Indices
from sublinear._support.public import public

from .packed_files import unpacked

MOST_NODES = 10**7  # beyond this, a file must be at least as many bytes long as it has nodes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE = re.compile(r"([^\r\n]*)(?:\r{0,8}\n|\r|$)")
_SKIPPED = {"comment", "comments", "coordinates", "drawing", "tree decomposition"}
_UNSUPPORTED = {
    "a": "directed arcs",
    "aa": "directed arcs",
    "arcs": "directed arcs",
    "rootp": "prizes",
    "nw": "node weights",
    "obstacles": "obstacles",
    "hoplimit": "hop limits",
    "g": "group Steiner sets",
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class SteinerInstance:
    """A graph and the pairs to connect in it. Nodes are numbered from 0."""

    graph: Any
    """A symmetric `scipy.sparse.csr_array`. An explicit zero is an edge of weight 0."""
    pairs: Indices
    """Shape `(k, 2)`. A set of terminals is a star of pairs about its first node."""

    def __repr__(self) -> str:
        nodes, edges = self.graph.shape[0], self.graph.nnz // 2
        return f"SteinerInstance(nodes={nodes}, edges={edges}, pairs={len(self.pairs)})"


@public
def read_stp(path: str | os.PathLike[str]) -> SteinerInstance:
    """Read a Steiner tree or forest instance, for `metric="shortest_path"`.

    The file is in SteinLib's STP format, with terminals `T v` or pairs `TP s t`, or is a list of
    lines `N n`, `E u v w` and `S a b ...`. Of parallel edges, the lightest is kept. It may be
    compressed by gzip, bzip2 or xz, and then unpacks to at most 256 MiB.

    Raises `ValueError`, with the line number, if the file is damaged or states another problem.
    """
    data = unpacked(path)
    reader = _Reader(_decoded(data), max(MOST_NODES, len(data)))
    try:
        reader.read()
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}, line {reader.line}: {error}") from None
    pairs = np.array(reader.pairs, np.int64).reshape(-1, 2)
    return SteinerInstance(_matrix(reader.n, reader.ends, reader.weights), pairs)


def _decoded(data: bytes) -> str:
    """Only comments hold more than ASCII, so a byte that does not decode is harmless."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")


def _matrix(n: int, ends: list[int], weights: list[float]) -> Any:
    from scipy.sparse import csr_array

    edges = np.array(ends, np.int64).reshape(-1, 2)
    rows, columns = np.concatenate([edges, edges[:, ::-1]]).T
    lengths = np.array(weights * 2, np.float64)
    order = np.lexsort((lengths, columns, rows))
    rows, columns, lengths = rows[order], columns[order], lengths[order]
    kept = rows != columns
    kept[1:] &= (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    index = np.int32 if max(n, len(rows)) < 2**31 else np.int64
    places = rows[kept].astype(index), columns[kept].astype(index)
    return csr_array((lengths[kept], places), shape=(n, n))


class _Reader:
    """One pass over a file. It raises plain errors, which belong to the line `self.line`."""

    def __init__(self, text: str, most_nodes: int) -> None:
        self.line = 1
        self.n = -1
        self.ends: list[int] = []
        self.weights: list[float] = []
        self.pairs: list[tuple[int, int]] = []
        self._most_nodes = most_nodes
        self._base = 1
        self._rows = self._split(text)

    def read(self) -> None:
        """Tell the format by the first line, and read all."""
        words = next(self._rows, None)
        if words is None:
            raise ValueError("the file is empty")
        if words[0] == "n":
            self._read_list(words)
        else:
            self._read_sections(next(self._rows, None) if words[0] == "33d32945" else words)

    def _split(self, text: str) -> Iterator[list[str]]:
        for number, line in enumerate(_LINE.finditer(text), 1):
            words = line[1].partition("#")[0].lower().split()
            if words and words[0] != "c":
                self.line = number
                yield words

    def _read_list(self, first: list[str]) -> None:
        self._base, sets = 0, 0
        self._set_nodes(first)
        for words in self._rows:
            if words[0] == "e":
                self._add_edge(words)
            elif words[0] == "s" and len(words) > 1:
                self._add_set([self._node(word) for word in words[1:]])
                sets += 1
            else:
                raise _unexpected(words, "'E u v weight' or 'S a b ...'")
        if not sets:
            raise ValueError("the file ends without a terminal set 'S a b ...'")

    def _read_sections(self, words: list[str] | None) -> None:
        readers = {"graph": self._read_graph, "terminals": self._read_terminals}
        while words is not None and words != ["eof"]:
            if words[0] != "section":
                raise _unexpected(words, "'SECTION name'")
            name = " ".join(words[1:])
            if name in readers:
                readers.pop(name)()
            elif name in _SKIPPED:
                for _ in self._section():
                    pass
            elif name in ("graph", "terminals"):
                raise ValueError(f"the section {name!r} comes twice")
            else:
                raise ValueError(f"the section {name[:40]!r} is not supported")
            words = next(self._rows, None)
        if readers:
            raise ValueError(f"the file ends without the section {next(iter(readers))!r}")
        if next(self._rows, None) is not None:
            raise ValueError("the file goes on after EOF")

    def _section(self) -> Iterator[list[str]]:
        start = self.line
        for words in self._rows:
            if words == ["end"]:
                return
            if words[0] == "section":
                break
            yield words
        raise ValueError(f"the section that starts on line {start} has no END")

    def _read_graph(self) -> None:
        declared = None
        for words in self._section():
            if words[0] == "e":
                self._add_edge(words)
            elif words[0] == "nodes" and self.n < 0:
                self._set_nodes(words)
            elif words[0] == "edges" and declared is None:
                declared = _count(words), self.line
            else:
                raise _unexpected(words, "'E u v weight' or END")
        if self.n < 0:
            raise ValueError("the section ends without 'Nodes n'")
        _compare("Edges", declared, len(self.weights))

    def _read_terminals(self) -> None:
        declared, terminals, roots = None, [], []
        for words in self._section():
            if words[0] == "t" and len(words) == 2:
                terminals.append(self._node(words[1]))
            elif words[0] == "tp" and len(words) == 3:
                self.pairs.append((self._node(words[1]), self._node(words[2])))
            elif words[0] == "root" and len(words) == 2:
                roots.append(self._node(words[1]))
            elif words[0] == "terminals" and declared is None:
                declared = _count(words), self.line
            else:
                raise _unexpected(words, "'T v', 'TP s t' or END")
        found = len(terminals) + 2 * len(self.pairs)
        if self.pairs and declared and declared[0] == len(terminals) + len(self.pairs):
            raise ValueError(
                f"line {declared[1]} counts each TP line once. That is how prizes are written, "
                "which are not supported; a pair 'TP s t' counts as two terminals"
            )
        _compare("Terminals", declared, found)
        self._add_set(roots + terminals)

    def _set_nodes(self, words: list[str]) -> None:
        self.n = _count(words)
        if self.n > self._most_nodes:
            raise ValueError(f"{self.n} nodes are too many for a file of this size")

    def _add_edge(self, words: list[str]) -> None:
        if len(words) != 4:
            raise _unexpected(words, "'E u v weight'")
        self.ends += self._node(words[1]), self._node(words[2])
        self.weights.append(_weight(words[3]))

    def _add_set(self, nodes: list[int]) -> None:
        self.pairs += [(nodes[0], node) for node in nodes[1:] if node != nodes[0]]

    def _node(self, word: str) -> int:
        if self.n < 0:
            raise ValueError("a node comes before the line 'Nodes n'")
        node = _whole(word) - self._base
        if not 0 <= node < self.n:
            raise ValueError(f"node {word} is not from {self._base} to {self.n - 1 + self._base}")
        return node


def _whole(word: str) -> int:
    if not (word.isascii() and word.isdigit()):
        raise ValueError(f"{word[:40]!r} is not a whole number of 0 or more")
    if len(word) > 40:
        raise ValueError(f"a number of {len(word)} digits is too large")
    return int(word)


def _count(words: list[str]) -> int:
    if len(words) != 2:
        raise _unexpected(words, f"one number after {words[0]!r}")
    return _whole(words[1])


def _weight(word: str) -> float:
    try:
        weight = math.nan if "_" in word else float(word)
    except ValueError:
        weight = math.nan
    if not math.isfinite(weight):
        raise ValueError(f"the weight {word[:40]!r} is not a finite number")
    if weight < 0:
        raise ValueError(f"the weight {word} is negative")
    return weight


def _compare(name: str, declared: tuple[int, int] | None, found: int) -> None:
    if declared is None:
        raise ValueError(f"the section ends without '{name} count'")
    if declared[0] != found:
        raise ValueError(
            f"the section has {found} {name.lower()}, but line {declared[1]} says {declared[0]}"
        )


def _unexpected(words: list[str], expected: str) -> ValueError:
    if words[0] in _UNSUPPORTED:
        return ValueError(f"{_UNSUPPORTED[words[0]]} are not supported")
    return ValueError(f"expected {expected}, but found {' '.join(words)[:60]!r}")
