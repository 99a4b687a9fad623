"""Reads Steiner tree and forest instances in SteinLib's STP format, or as lists of N/E/S lines."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sublinear._support import public
from sublinear._support.arrays import Indices

# A file may declare more nodes than this only if it has a byte for each, so that a tiny file cannot
# cause a huge allocation.
MAX_NODES = 10**7

_STP_MAGIC = "33d32945"  # the first word of the optional header line
# A line ends with LF, CR or CRLF. Repeated conversions of line ends can put several CRs before LF.
_LINE = re.compile(r"([^\r\n]*)(?:\r{0,8}\n|\r|$)")
_SKIPPED_SECTIONS = {"comment", "comments", "coordinates", "drawing", "tree decomposition"}
_UNSUPPORTED_KEYWORDS = {  # those of other Steiner problems, with what to call them in the error
    "a": "directed arcs",
    "aa": "directed arcs",
    "arcs": "directed arcs",
    "rootp": "prizes",
    "nw": "node weights",
    "obstacles": "obstacles",
    "hoplimit": "hop limits",
    "g": "group Steiner sets",
}

MAX_DECOMPRESSED_BYTES = 2**28
_BLOCK_BYTES = 2**20

# For the magic bytes at the start of a file: the name of its format, and how to open it.
_FORMATS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class SteinerInstance:
    r"""A weighted graph and the pairs to connect in it, from `read_stp`, numbered from 0.

    Attributes
    ----------
    graph : scipy.sparse.csr_array of shape (n_nodes, n_nodes)
        The symmetric matrix of edge weights. An explicit zero is an edge of weight 0.
    pairs : ndarray of int64, shape (n_pairs, 2)
        The pairs of nodes to connect. A set of terminals becomes a star of pairs, centred on its
        first node.

    Examples
    --------
    >>> from pathlib import Path
    >>> import sublinear as sl
    >>> _ = Path("tiny.dat").write_text("N 3\nE 0 1 4\nE 1 2 5\nS 0 1 2\n")
    >>> instance = sl.read_stp("tiny.dat")
    >>> instance.graph.toarray()
    array([[0., 4., 0.],
           [4., 0., 5.],
           [0., 5., 0.]])
    >>> instance.pairs.tolist()
    [[0, 1], [0, 2]]
    """

    graph: Any
    pairs: Indices

    def __repr__(self) -> str:
        graph = f"nodes={self.graph.shape[0]}, edges={self.graph.nnz // 2}"
        return f"SteinerInstance({graph}, pairs={len(self.pairs)})"


@public
def read_stp(path: str | os.PathLike[str]) -> SteinerInstance:
    r"""Read a Steiner tree or forest instance from a file, for ``metric="shortest_path"``.

    Two formats are recognised:

    - SteinLib's STP format, with terminals ``T v`` or pairs ``TP s t``. It numbers nodes from 1.
    - A list of lines: ``N n`` for the number of nodes, ``E u v weight`` for each edge, and
      ``S a b ...`` for each set of nodes to connect. It numbers nodes from 0.

    Self-loops are dropped, and of parallel edges only the lightest is kept.

    Parameters
    ----------
    path : str or path-like
        The file. It may be compressed by gzip, bzip2 or xz, whatever its name, and must then
        decompress to at most 256 MiB.

    Returns
    -------
    instance : SteinerInstance
        The graph and the pairs to connect, with nodes numbered from 0.

    Raises
    ------
    ValueError
        If the file is damaged or too large, or describes another kind of problem, such as one with
        directed arcs or prizes. For an error in the text, the message gives the line number.

    Examples
    --------
    >>> from pathlib import Path
    >>> import sublinear as sl
    >>> _ = Path("tiny.dat").write_text("N 3\nE 0 1 4\nE 1 2 5\nS 0 2\n")
    >>> instance = sl.read_stp("tiny.dat")
    >>> instance
    SteinerInstance(nodes=3, edges=2, pairs=1)
    >>> sl.steiner_forest(instance.graph, instance.pairs, metric="shortest_path").cost
    9.0
    """
    data = _read_decompressed(path)
    parser = _Parser(_decoded(data), max_nodes=max(MAX_NODES, len(data)))
    try:
        parser.read()
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}, line {parser.line_number}: {error}") from None
    graph = _symmetric_matrix(parser.n_nodes, parser.endpoints, parser.weights)
    return SteinerInstance(graph, np.array(parser.pairs, np.int64).reshape(-1, 2))


def _decoded(data: bytes) -> str:
    """Decode a file, and drop its byte-order marks and any DOS end-of-file characters.

    Only comments hold more than ASCII, so a byte that does not decode is harmless.
    """
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # which may start as UTF-16's
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:2].count(0) == 1:  # an ASCII character in unmarked UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a")


def _symmetric_matrix(n_nodes: int, endpoints: list[int], weights: list[float]) -> Any:
    """The CSR matrix of the edges, without self-loops, and with the lightest of parallel edges."""
    edges = np.array(endpoints, np.int64).reshape(-1, 2)
    rows, columns = np.concatenate([edges, edges[:, ::-1]]).T
    lengths = np.array(weights + weights, np.float64)
    order = np.lexsort((lengths, columns, rows))  # the lightest of parallel edges comes first
    rows = rows[order]
    columns = columns[order]
    kept = rows != columns
    kept[1:] &= (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    index_dtype = np.int32 if max(n_nodes, len(rows)) < 2**31 else np.int64
    coords = (rows[kept].astype(index_dtype), columns[kept].astype(index_dtype))
    return csr_array((lengths[order[kept]], coords), shape=(n_nodes, n_nodes))


class _Parser:
    """Parses a file in one pass. If it raises a ValueError, `line_number` is the line at fault."""

    def __init__(self, text: str, max_nodes: int) -> None:
        self.line_number = 1
        self.n_nodes = -1  # until the file declares it
        self.endpoints: list[int] = []  # two for each edge
        self.weights: list[float] = []
        self.pairs: list[tuple[int, int]] = []
        self._max_nodes = max_nodes
        self._first_node = 1  # the number that the file gives to node 0
        self._count = 0  # that the current section declares, as in "Edges 5"
        self._count_line = 0  # where it does so, or 0 until then
        self._lines = self._tokenise(text)

    def read(self) -> None:
        """Detect the format from the first line, and read the whole file."""
        words = next(self._lines, None)
        if words is None:
            raise ValueError("the file is empty")
        if words[0] == "n":
            self._read_list(words)
        elif words[0] == _STP_MAGIC:
            self._read_sections(next(self._lines, None))
        else:
            self._read_sections(words)

    def _tokenise(self, text: str) -> Iterator[list[str]]:
        """The words of each line in lower case. Blank lines and comments are skipped."""
        for number, line in enumerate(_LINE.finditer(text), 1):
            words = line[1].partition("#")[0].lower().split()
            if words and words[0] != "c":
                self.line_number = number
                yield words

    def _read_list(self, first_line: list[str]) -> None:
        """Read the N/E/S format."""
        self._first_node = 0
        n_groups = 0
        self._set_nodes(first_line)
        for words in self._lines:
            if words[0] == "e":
                self._add_edge(words)
            elif words[0] == "s" and len(words) > 1:
                self._add_group([self._parse_node(word) for word in words[1:]])
                n_groups += 1
            else:
                raise _unexpected(words, "'E u v weight' or 'S a b ...'")
        if not n_groups:
            raise ValueError("the file ends without a terminal set 'S a b ...'")

    def _read_sections(self, words: list[str] | None) -> None:
        """Read the STP format. `words` is the first line after any header."""
        unread = {"graph": self._read_graph, "terminals": self._read_terminals}
        while words is not None and words != ["eof"]:
            if words[0] != "section":
                raise _unexpected(words, "'SECTION name'")
            name = " ".join(words[1:])
            if name in unread:
                unread.pop(name)()
            elif name in _SKIPPED_SECTIONS:
                for _ in self._section_lines():
                    pass
            elif name in ("graph", "terminals"):
                raise ValueError(f"the section {name!r} comes twice")
            else:
                raise ValueError(f"the section {name[:40]!r} is not supported")
            words = next(self._lines, None)
        if unread:
            raise ValueError(f"the file ends without the section {next(iter(unread))!r}")
        if next(self._lines, None) is not None:
            raise ValueError("the file goes on after EOF")

    def _section_lines(self, counted: str = "") -> Iterator[list[str]]:
        """The lines of the current section, up to its END, and without that of its count."""
        start = self.line_number
        self._count_line = 0
        for words in self._lines:
            if words == ["end"]:
                return
            if words[0] == "section":
                break
            if words[0] == counted and not self._count_line:
                self._count = _parse_count(words)
                self._count_line = self.line_number
            else:
                yield words
        raise ValueError(f"the section that starts on line {start} has no END")

    def _check_count(self, name: str, n_found: int) -> None:
        if not self._count_line:
            raise ValueError(f"the section ends without '{name} count'")
        if self._count != n_found:
            declared = f"line {self._count_line} says {self._count}"
            raise ValueError(f"the section has {n_found} {name.lower()}, but {declared}")

    def _read_graph(self) -> None:
        for words in self._section_lines(counted="edges"):
            if words[0] == "e":
                self._add_edge(words)
            elif words[0] == "nodes" and self.n_nodes < 0:
                self._set_nodes(words)
            else:
                raise _unexpected(words, "'E u v weight' or END")
        if self.n_nodes < 0:
            raise ValueError("the section ends without 'Nodes n'")
        self._check_count("Edges", len(self.weights))

    def _read_terminals(self) -> None:
        terminals = []
        roots = []
        for words in self._section_lines(counted="terminals"):
            if words[0] == "t" and len(words) == 2:
                terminals.append(self._parse_node(words[1]))
            elif words[0] == "tp" and len(words) == 3:
                self.pairs.append((self._parse_node(words[1]), self._parse_node(words[2])))
            elif words[0] == "root" and len(words) == 2:
                roots.append(self._parse_node(words[1]))
            else:
                raise _unexpected(words, "'T v', 'TP s t' or END")
        # In prize-collecting instances, "TP v prize" is one terminal. Only the count shows that.
        if self.pairs and self._count_line and self._count == len(terminals) + len(self.pairs):
            raise ValueError(
                f"line {self._count_line} counts each TP line once. That is how prizes are "
                "written, which are not supported; a pair 'TP s t' counts as two terminals"
            )
        self._check_count("Terminals", len(terminals) + 2 * len(self.pairs))
        self._add_group(roots + terminals)

    def _set_nodes(self, words: list[str]) -> None:
        self.n_nodes = _parse_count(words)
        if self.n_nodes > self._max_nodes:
            raise ValueError(f"{self.n_nodes} nodes are too many for a file of this size")

    def _add_edge(self, words: list[str]) -> None:
        if len(words) != 4:
            raise _unexpected(words, "'E u v weight'")
        self.endpoints += self._parse_node(words[1]), self._parse_node(words[2])
        self.weights.append(_parse_weight(words[3]))

    def _add_group(self, nodes: list[int]) -> None:
        """Add a set of terminals, as a star of pairs centred on the first."""
        self.pairs += [(nodes[0], node) for node in nodes[1:] if node != nodes[0]]

    def _parse_node(self, word: str) -> int:
        if self.n_nodes < 0:
            raise ValueError("a node comes before the line 'Nodes n'")
        node = _parse_integer(word) - self._first_node
        if not 0 <= node < self.n_nodes:
            last_node = self._first_node + self.n_nodes - 1
            raise ValueError(f"node {word} is not from {self._first_node} to {last_node}")
        return node


def _parse_integer(word: str) -> int:
    if not (word.isascii() and word.isdigit()):
        raise ValueError(f"{word[:40]!r} is not a whole number of 0 or more")
    if len(word) > 40:
        raise ValueError(f"a number of {len(word)} digits is too large")
    return int(word)


def _parse_count(words: list[str]) -> int:
    if len(words) != 2:
        raise _unexpected(words, f"one number after {words[0]!r}")
    return _parse_integer(words[1])


def _parse_weight(word: str) -> float:
    try:
        weight = math.nan if "_" in word else float(word)  # Python would accept "1_000"
    except ValueError:
        weight = math.nan
    if not math.isfinite(weight):
        raise ValueError(f"the weight {word[:40]!r} is not a finite number")
    if weight < 0:
        raise ValueError(f"the weight {word} is negative")
    return weight


def _unexpected(words: list[str], expected: str) -> ValueError:
    if words[0] in _UNSUPPORTED_KEYWORDS:
        return ValueError(f"{_UNSUPPORTED_KEYWORDS[words[0]]} are not supported")
    return ValueError(f"expected {expected}, but found {' '.join(words)[:60]!r}")


def _read_decompressed(path: str | os.PathLike[str]) -> bytes:
    """The contents of a file. Compression is detected by the magic bytes, not by the file name."""
    data = Path(path).read_bytes()
    magic = next(filter(data.startswith, _FORMATS), None)
    if magic is None:
        return data
    format_name, opener = _FORMATS[magic]
    size = 0
    try:
        with opener(io.BytesIO(data)) as stream:
            # A first pass only counts the bytes, so that a file that is too large takes no memory.
            while size <= MAX_DECOMPRESSED_BYTES and (block := stream.read(_BLOCK_BYTES)):
                size += len(block)
            if size <= MAX_DECOMPRESSED_BYTES:
                stream.seek(0)
                return bytes(stream.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"{os.fspath(path)} is a truncated or damaged {format_name} file: {error}"
        ) from None
    raise ValueError(
        f"{os.fspath(path)} unpacks to more than the limit of "
        f"{MAX_DECOMPRESSED_BYTES // 2**20} MiB: if you trust it, unpack it first"
    )
