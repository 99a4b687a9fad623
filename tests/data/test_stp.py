import bz2
import gzip
import lzma
import pickle

import numpy as np
import pytest

from sublinear._data.networks.stp import read_stp

STP = """33D32945 STP File, STP Format Version 1.0
SECTION Comment
Creator "Müller … #1"
END

SECTION Graph
Nodes 4
Edges 5
E 1 2 3
E 2 1 1.5
E 2 3 0
E 3 3 9
E 4 3 2e1
END

SECTION Terminals
Terminals 3
T 1
T 3
T 4
END

EOF
"""
LIST = "N 4\nE 0 1 1.5\nE 1 2 0\nE 2 3 20\nS 0 2 3 \nS 1\n"
BARE = STP[STP.index("SECTION Graph") :]
PAIRS = BARE.replace("Terminals 3\nT 1\nT 3\nT 4", "Terminals 4\nTP 1 3\nTP 1 4").replace("EOF", "")
DECOMPOSED = BARE.replace("EOF", "SECTION Tree Decomposition\nc note\ns td 1 4 4\nb 1 2\nEND\nEOF")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "instance").write_bytes(text.encode(encoding))
        return read_stp(tmp_path / "instance")

    return read


def assert_is_the_sample(instance):
    entries = instance.graph.tocoo()
    edges = [(0, 1, 1.5), (1, 0, 1.5), (1, 2, 0), (2, 1, 0), (2, 3, 20), (3, 2, 20)]
    assert list(zip(entries.row, entries.col, entries.data, strict=True)) == edges
    assert (instance.graph.format, instance.graph.shape) == ("csr", (4, 4))
    assert (instance.pairs.tolist(), instance.pairs.dtype) == ([[0, 2], [0, 3]], np.int64)


@pytest.mark.parametrize("text", [STP, LIST, BARE, PAIRS, DECOMPOSED])
@pytest.mark.parametrize(
    "change",
    [
        str,
        str.upper,
        str.lower,
        str.rstrip,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n" + text.replace("\n", " \n\n  ").replace(" ", "\t"),
        lambda text: text.replace("\n", " # a note\n"),
    ],
)
def test_formats_and_layouts(read, text, change):
    assert_is_the_sample(read(change(text)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert_is_the_sample(read(STP, encoding))


def test_instance_prints_and_pickles(read):
    instance = pickle.loads(pickle.dumps(read(STP)))
    assert repr(instance) == "SteinerInstance(nodes=4, edges=3, pairs=2)"
    assert_is_the_sample(instance)


def test_no_edges_and_no_terminals(read):
    instance = read("SECTION Graph\nNodes 2\nEdges 0\nEND\nSECTION Terminals\nTerminals 0\nEND")
    assert (instance.graph.nnz, instance.pairs.shape) == (0, (0, 2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Edges 5", "Edges 6", "line 14: .* 5 edges, but line 8 says 6"),
        ("Terminals 3", "Terminals 2", "line 21: .* 3 terminals, but line 17 says 2"),
        ("E 2 3 0", "E 2 5 0", "line 11: node 5 is not from 1 to 4"),
        ("E 2 3 0", "E 0 3 0", "line 11: node 0"),
        ("E 2 3 0", "E 2 3 -1", "line 11: .* negative"),
        ("E 2 3 0", "E 2 3 nan", "line 11: .* not a finite number"),
        ("E 2 3 0", "E 2 3 1,5", "line 11: .* not a finite number"),
        ("E 2 3 0", "E 2 3.5 1", "line 11: .* not a whole number"),
        ("E 2 3 0", "E 2 3", "line 11: expected"),
        ("E 2 3 0", "A 2 3 1", "line 11: directed arcs"),
        ("T 4", "RootP 4", "line 20: prizes"),
        ("T 1\nT 3\nT 4", "TP 1 2\nTP 3 2\nTP 4 1", "line 21: .* prizes"),
        ("Nodes 4", "Nodes 99999999999", "line 7: .* too many"),
        ("Nodes 4", "Nodes " + "9" * 5000, "line 7: .* too large"),
        ("Nodes 4\n", "", "line 8: .* before the line 'Nodes n'"),
        ("2e1\nEND", "2e1", "line 15: .* line 6 has no END"),
        ("EOF", "SECTION MaximumDegrees\nMD 1\nEND", "line 23: .* not supported"),
        ("EOF", "SECTION Graph\nEND", "line 23: .* twice"),
        ("EOF", "EOF\nE 1 2 3", "line 24: .* after EOF"),
    ],
)
def test_damage_is_reported_with_its_line(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(STP.replace(old, new))


def test_every_truncation_is_refused(read):
    for length in range(STP.rindex("END") + 3):
        with pytest.raises(ValueError, match=r"line \d+: "):
            read(STP[:length])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("N 2\nE 0 2 1\nS 0 1", "line 2: node 2 is not from 0 to 1"),
        ("N 2\nE 0 1 1\n", "line 2: .* without a terminal set"),
        ("N 2\nE 0 1 1\nS", "line 3: expected"),
        ("N 2000000000\n", "line 1: .* too many"),
    ],
)
def test_damaged_lists(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module, tmp_path, monkeypatch):
    path, data = tmp_path / "instance", STP.encode("utf-16")
    path.write_bytes(packed := module.compress(data[:99]) + module.compress(data[99:]))
    assert_is_the_sample(read_stp(path))
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_stp(path)
    monkeypatch.setattr("sublinear._data.networks.packed_files.MOST_UNPACKED", 2**20)
    path.write_bytes(module.compress(bytes(2**22))[:-9])  # the damage is never reached
    with pytest.raises(ValueError, match="more than the limit of 1 MiB"):
        read_stp(path)
