"""`read_stp` on each format, encoding and compression, and on damaged files."""

import bz2
import gzip
import lzma
import pickle

import numpy as np
import pytest

from sublinear._data.networks.stp import read_stp

# Five ways to write the same instance.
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
NO_HEADER = STP[STP.index("SECTION Graph") :]
WITH_PAIRS = NO_HEADER.replace("Terminals 3\nT 1\nT 3\nT 4", "Terminals 4\nTP 1 3\nTP 1 4").replace(
    "EOF", ""
)
WITH_DECOMPOSITION = NO_HEADER.replace(
    "EOF", "SECTION Tree Decomposition\nc note\ns td 1 4 4\nb 1 2\nEND\nEOF"
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "instance").write_bytes(text.encode(encoding))
        return read_stp(tmp_path / "instance")

    return read


def assert_is_expected_instance(instance):
    entries = instance.graph.tocoo()
    edges = [(0, 1, 1.5), (1, 0, 1.5), (1, 2, 0), (2, 1, 0), (2, 3, 20), (3, 2, 20)]
    assert list(zip(entries.row, entries.col, entries.data, strict=True)) == edges
    assert instance.graph.format == "csr"
    assert instance.graph.shape == (4, 4)
    assert instance.pairs.tolist() == [[0, 2], [0, 3]]
    assert instance.pairs.dtype == np.int64


@pytest.mark.parametrize("text", [STP, LIST, NO_HEADER, WITH_PAIRS, WITH_DECOMPOSITION])
@pytest.mark.parametrize(
    "reformat",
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
def test_case_whitespace_and_comments_do_not_matter(read, text, reformat):
    assert_is_expected_instance(read(reformat(text)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_is_detected(read, encoding):
    assert_is_expected_instance(read(STP, encoding))


def test_instance_prints_and_pickles(read):
    instance = pickle.loads(pickle.dumps(read(STP)))
    assert repr(instance) == "SteinerInstance(nodes=4, edges=3, pairs=2)"
    assert_is_expected_instance(instance)


def test_an_instance_may_have_no_edges_and_no_terminals(read):
    instance = read("SECTION Graph\nNodes 2\nEdges 0\nEND\nSECTION Terminals\nTerminals 0\nEND")
    assert instance.graph.nnz == 0
    assert instance.pairs.shape == (0, 2)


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
def test_damage_in_the_list_format_is_reported_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files_are_read_unless_damaged_or_too_large(module, tmp_path, monkeypatch):
    path = tmp_path / "instance"
    data = STP.encode("utf-16")
    two_streams = module.compress(data[:99]) + module.compress(data[99:])
    path.write_bytes(two_streams)
    assert_is_expected_instance(read_stp(path))
    path.write_bytes(two_streams[:-9])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_stp(path)
    monkeypatch.setattr("sublinear._data.networks.stp.MAX_DECOMPRESSED_BYTES", 2**20)
    path.write_bytes(module.compress(bytes(2**22))[:-9])  # the damage is never reached
    with pytest.raises(ValueError, match="more than the limit of 1 MiB"):
        read_stp(path)
