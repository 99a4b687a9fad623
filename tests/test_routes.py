"""Each kind and size of input takes the route that the table in `docs/architecture.md` gives."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import sublinear as sl
from samples import Slices
from sublinear._mis.engines.engine import Engine

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## Routes")[2].partition("\n## ")[0]
TABLE = {
    (data, size): re.findall(r"`(\w+)`", classes)
    for data, size, classes in re.findall(r"^\| (.*?) \| (.*?) \| (`.*)", SECTION, re.M)
}


def points(n, dims):
    return np.random.default_rng(0).random((n, dims), np.float32)


def hashes(n):
    return np.random.default_rng(0).integers(2**64, size=n, dtype=np.uint64)


def words(n):
    numbers = np.random.default_rng(0).integers(10**6, size=(n, 20))
    return sl.shingles(" ".join(map(str, row)) for row in numbers)


def mis(X, radius, metric=None, **options):
    return sl.estimate_mis(sl.radius_graph(X, radius, metric), eps=0.5, rng=0, **options)


def count(X, radius, metric=None, **options):
    return sl.estimate_duplicates(X, radius, metric, eps=0.5, rng=0, **options)


CALLS = {
    ("Adjacency lists; sparse distances", "Any"): [
        lambda: sl.greedy_mis(nx.path_graph(9)),
        lambda: sl.deduplicate(sparse.csr_array(np.diag([2.0, 3], 1)), 2, "precomputed"),
    ],
    ("A weighted graph", "Any"): [lambda: sl.deduplicate(nx.path_graph(9), 2)],
    ("A batched function", "Any"): [
        lambda: sl.deduplicate(np.array([1, 5, 6]), 2, lambda a, b: abs(a - b), batched=True),
        lambda: sl.deduplicate(points(9, 2), 0.2, cdist, batched="cdist"),
    ],
    ("Another function; a dense matrix", "Any"): [
        lambda: sl.deduplicate([1, 5, 6], 2, lambda a, b: abs(a - b)),
        lambda: sl.deduplicate(pdist(points(9, 2)), 0.2, "precomputed"),
    ],
    ("Up to three dimensions; the sphere", "Under 2^21 rows"): [
        lambda: count(points(2**21 - 1, 2), 3e-4),
        lambda: mis(20 + points(99, 2), 9, "great_circle"),
    ],
    ("The same", "From 2^21 rows"): [lambda: mis(points(2**21, 2), 3e-4)],
    ("Hashes, within a few bits", "From 2^21 rows"): [lambda: mis(hashes(2**21), 3, "bit_hamming")],
    ("Sparse rows with rare columns", "From about 1,000 rows"): [
        lambda: sl.deduplicate(words(1000), 0.3),
        lambda: mis(words(10_000), 0.3),
    ],
    ("Other rows, in the calls on duplicates", "Over 8,192 rows"): [
        lambda: sl.deduplicate(points(8193, 8), 0.1),
        lambda: count(hashes(8193), 3, "bit_hamming"),
        lambda: sl.deduplicate(Slices(points(8193, 8)), 0.1, memory=2**17),
    ],
    ("Other rows", "Any"): [
        lambda: sl.deduplicate(points(8192, 8), 0.1),
        lambda: mis(points(8193, 8), 0.1),
        lambda: mis(Slices(points(4000, 8)), 0.1, memory=3 * 4000 * 32),
    ],
    ("Stored rows, in the MIS calls", "Over a third of `memory`"): [
        lambda: mis(Slices(points(4001, 8)), 0.1, memory=3 * 4000 * 32)
    ],
}


def test_the_table_has_these_rows():
    assert TABLE.keys() == CALLS.keys()


@pytest.mark.parametrize("row", CALLS, ids="; ".join)
def test_the_route_of_each_row(row, monkeypatch):
    engines = []
    init = Engine.__init__

    def recording(self, *args, **options):
        engines.append(self)
        init(self, *args, **options)

    monkeypatch.setattr(Engine, "__init__", recording)
    for call in CALLS[row]:
        call()
        engine = engines.pop()
        scanner = getattr(engine, "scanner", None)
        layout = getattr(getattr(scanner, "exact", scanner), "layout", None)
        parts = [part for part in (engine, scanner, layout) if part is not None]
        classes = [[cls.__name__ for cls in type(part).__mro__] for part in parts]
        assert [next(name for name in names if name[0] != "_") for names in classes] == TABLE[row]
        assert not engines
