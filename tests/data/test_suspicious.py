"""Each kind of misread input warns, similar input that is meant does not, and the docs list all."""

import re
import warnings
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shapely
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import sublinear as sl
from samples import Slices
from sublinear._data.diagnostics.table import CHECKS

N = 40
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(N, 4))
FRAME = pd.DataFrame(POINTS, columns=list("abcd"))
SHUFFLED = FRAME.sample(frac=1, random_state=0)
DISTANCES = cdist(POINTS, POINTS)
NEAR = (DISTANCES < 1.5) & (DISTANCES > 0)
EMBEDDINGS = RNG.normal(size=(N, 32))
HASHES = RNG.integers(2**64, size=N, dtype=np.uint64)
BITS = RNG.random((N, 64)) < 0.3
SINGAPORE = np.array([1.3, 103.8]) + 0.1 * RNG.random((N, 2))
EUROPE = np.array([40, -5]) + 20 * RNG.random((N, 2))
LON_LAT = gpd.GeoSeries.from_xy(EUROPE[:, 1], EUROPE[:, 0], crs=4326)
ROWS = np.arange(N)

# The arguments of `deduplicate`, by the words of the warning that they must give.
MISREAD = {
    "like degrees": [
        (SINGAPORE, 1e-4, "haversine"),
        (Slices(SINGAPORE), 1e-4, "haversine"),
        ([[1.3, 4], [1.301, 4]], 1e-4, "haversine"),
    ],
    "do not divide": [(EUROPE, 0.5 / 6371, "great_circle"), (EUROPE, 75 / 6378137, "great_circle")],
    "divide it by 6371": [(RNG.uniform(-1.5, 1.5, (N, 2)), 1, "haversine")],
    "like radians": [
        (np.radians(EUROPE), 5, "great_circle"),
        (np.radians(SINGAPORE).astype(np.float32), 1, "great_circle"),
    ],
    "every pair in a sample.*metres": [(SINGAPORE, 100, "great_circle")],
    "every pair in a sample.*radians": [(np.radians(SINGAPORE), 0.5, "haversine")],
    "exceeds a right angle": [(EMBEDDINGS, 2, "angular")],
    "reads degrees as lengths": [
        (LON_LAT, 50),
        (pl.DataFrame({"Longitude": EUROPE[:, 1], "Latitude": EUROPE[:, 0]}), 50, "manhattan"),
    ],
    "like a similarity.*give 1 - ": [
        (EMBEDDINGS, 0.9, "cosine"),
        (EMBEDDINGS + 3, 0.95, "cosine"),
        (Slices(EMBEDDINGS), 0.85, "cosine"),
        (BITS, 0.8, "tanimoto"),
        (sparse.csr_array(BITS), 0.85, "weighted_jaccard"),
        (BITS, 0.9, "hamming"),
    ],
    "counts bits: give the number": [(HASHES, 3 / 64, "bit_hamming"), (HASHES, 0.9, "bit_hamming")],
    "like an id or an index": [
        (FRAME.reset_index(), 0.1),
        (FRAME.assign(**{"Unnamed: 0": ROWS % 20}), 0.1, "cosine"),
        (FRAME.assign(customerId=HASHES >> 40), 0.1),
        (pl.DataFrame({"": ROWS + 1, "a": POINTS[:, 0]}), 0.1),
        (pa.Table.from_pandas(SHUFFLED), 0.1),
        (FRAME.assign(serial=ROWS + 1000), 0.1),
        (FRAME.assign(sku=HASHES >> 44, e=POINTS[:, 0]), 0.1),
        (FRAME[:5].reset_index().to_numpy(), 0.1),
        (SHUFFLED.reset_index().to_numpy(), 0.1),
        (np.column_stack([ROWS, BITS]), 0.1, "hamming"),
        (pd.DataFrame({"id": ROWS, "hash": HASHES}), 3, "bit_hamming"),
    ],
    "read as latitude, then longitude": [
        (pd.DataFrame(EUROPE[:, ::-1], columns=["x", "y"]), 5, "great_circle"),
        (pl.DataFrame({"Länge": EUROPE[:, 1], "Breite": EUROPE[:, 0]}), 5, "great_circle"),
    ],
    "z is ignored": [(shapely.points(POINTS[:, :3]), 0.1)],
    "like decimal": [([str(h) for h in HASHES], 3, "bit_hamming")],
    "hashes in hex": [([f"{h:016x}" for h in HASHES], 0.1, "hamming")],
    "vectors written as text": [([str(row.tolist()) for row in 1 * BITS], 0.1, "hamming")],
    "hashes or packed bits": [
        (HASHES, 3),
        (HASHES.view(np.int64), 0.1, "hamming"),
        (HASHES.view(np.uint32), 0.1, "hamming"),
        (HASHES.reshape(-1, 4), 10 / 256, "hamming"),
        (HASHES.view(np.uint8).reshape(N, 8), 0.1, "hamming"),
        (Slices(HASHES), 0.1, "hamming"),
    ],
    "only -1 and 1": [(np.where(BITS, 1, -1).astype(np.int8), 3, "bit_hamming")],
    "convert it to int32": [(HASHES.view(np.int32).tolist(), 3, "bit_hamming")],
    "list of pairs or edges": [
        (KDTree(POINTS).query_pairs(1.5, output_type="ndarray"), 1),
        (np.argwhere(NEAR), 0),
        ([(0, 1, 0.5), (1, 2, 0.25), (4, 5, 0.5)], 0.3),
        ([(0, 1, 4), (1, 2, 3), (2, 0, 9)], 2),
        (nx.to_pandas_edgelist(nx.cycle_graph(5)), 0.5),
    ],
    "matrix of distances, similarities or edges": [
        (DISTANCES, 0.5),
        (NEAR, 0.5),
        (np.corrcoef(EMBEDDINGS), 0.1, "cosine"),
    ],
    "graph of neighbours": [(sparse.csr_array(NEAR * DISTANCES), 0.5)],
    "connectivity": [
        (sparse.csr_array(NEAR), 0.5, "precomputed"),
        (sparse.coo_array(1.0 * NEAR), 5, "precomputed"),
        (sparse.csr_array(NEAR + 1.0 * (NEAR & (DISTANCES < 1))), 0.5, "precomputed"),
        (NEAR, 0.5, "precomputed"),
        (~NEAR & (DISTANCES > 0), 0.5, "precomputed"),
        (NEAR * DISTANCES, 0.5, "precomputed"),
    ],
    "one number a row": [(EMBEDDINGS[0], 0.1, "cosine")],
    "empty sets": [
        ([{1}, set(), {2}, set()], 0.2, "jaccard"),
        ([{"a": 1}, {}, {}], 0.2, "weighted_jaccard"),
        (BITS * (ROWS % 20 > 0)[:, None], 0.2, "tanimoto"),
        (Slices(BITS * (ROWS % 20 > 0)[:, None]), 0.2, "tanimoto"),
    ],
}

MEANT = [
    (np.radians(SINGAPORE), 1e-4, "haversine"),
    (np.radians(EUROPE) % (2 * np.pi), 0.05, "haversine"),
    (EUROPE, 500, "great_circle"),
    ([[0, 0], [0, 0.001], [0.5, 1]], 1, "great_circle"),
    (pd.DataFrame(EUROPE, columns=["y", "x"]), 5, "great_circle"),
    (pl.DataFrame(EUROPE), 5, "great_circle"),
    (LON_LAT, 50, "great_circle"),
    (LON_LAT.to_crs(3035), 50_000),
    (LON_LAT.to_crs(3035).force_3d(0), 50_000),
    (FRAME.assign(lat=EUROPE[:, 0], lon=EUROPE[:, 1]), 0.1),
    (EMBEDDINGS, 0.6, "cosine"),
    (EMBEDDINGS, 0.8123456, "cosine"),
    (FRAME.assign(humid=ROWS * 7 % 13, price_index=POINTS[:, 0], class_id=ROWS % 3), 0.1),
    (np.column_stack([ROWS, POINTS[:, 0]]), 2),
    (np.column_stack([ROWS, ROWS / 2, 0 * ROWS]), 2),
    (np.argwhere(np.ones((6, 6))), 1),
    (np.arange(20).reshape(10, 2), 3),
    (np.eye(5), 1),
    (RNG.random((N, N)), 1),
    (sparse.random_array((N, N), density=0.1, rng=0), 1),
    (HASHES, 0),
    (HASHES, 0, "hamming"),
    (HASHES, 3, "bit_hamming"),
    ([f"{h:016x}" for h in HASHES], 3, "bit_hamming"),
    ([f"{h:064b}" for h in HASHES], 3, "bit_hamming"),
    ([f"{k:016x}" for k in range(10)], 1, "bit_hamming"),
    (RNG.integers(2**64, size=(N, 64), dtype=np.uint64), 0.2, "hamming"),
    (RNG.integers(20, size=(N, 64), dtype=np.uint8), 0.2, "hamming"),
    (1_700_000_000 * 10**9 + RNG.integers(10**15, size=N), 50),
    (sparse.csr_array(NEAR), 1, "precomputed"),
    (1.0 * ((ROWS > 3)[:, None] != (ROWS > 3)), 0.5, "precomputed"),
    ([{1}, set(), {2}], 0.2, "jaccard"),
]


@pytest.mark.parametrize(
    ("words", "arguments"), [(words, case) for words in MISREAD for case in MISREAD[words]]
)
def test_misread_input_warns_once(words, arguments):
    for call in (sl.deduplicate, sl.radius_graph):
        with pytest.warns(sl.InputWarning, match=words) as caught:
            call(*arguments)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("arguments", MEANT)
def test_input_that_is_meant_gives_no_warning(arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sl.radius_graph(*arguments)
    assert [str(warning.message) for warning in caught] == []


def test_empty_sets_are_counted_across_both_inputs():
    with pytest.warns(sl.InputWarning, match="2 or more rows are empty sets"):
        result = sl.deduplicate([{1}, set()], 0.2, "jaccard", against=[set(), {2}])
    assert result.kept.tolist() == [0]


def test_connectivity_warns_as_reference_rows_and_in_a_forest():
    connectivity = sparse.csr_array(DISTANCES > 0)
    with pytest.warns(sl.InputWarning, match="against holds no distances"):
        sl.deduplicate(sparse.csr_array(DISTANCES), 0.5, "precomputed", against=connectivity)
    with pytest.warns(sl.InputWarning, match="X holds no distances"):
        sl.steiner_forest(connectivity, [(0, 1)], metric="precomputed")


@pytest.mark.parametrize("names", ["abce", "BAcd", "bcde"])
def test_frames_with_partly_the_same_columns_warn(names):
    with pytest.warns(sl.InputWarning, match="matched by position"):
        result = sl.deduplicate(FRAME, 0, against=FRAME.set_axis(list(names), axis=1))
    assert result.match.tolist() == list(range(N))


def test_a_memory_map_is_checked_on_its_first_rows(tmp_path):
    np.save(tmp_path / "x.npy", FRAME.reset_index().to_numpy())
    with pytest.warns(sl.InputWarning, match="column 0 of X looks like an id"):
        sl.deduplicate(np.load(tmp_path / "x.npy", mmap_mode="r"), 0.1)


@pytest.mark.filterwarnings("error")
def test_a_sweep_may_reach_radii_that_look_like_similarities():
    assert sl.mis_curve(EMBEDDINGS, [0.1, 0.9], metric="cosine").estimate[0] == N


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("against=", lambda: sl.deduplicate(POINTS, 0.1, within=False)),
        ("against=", lambda: sl.estimate_duplicates(POINTS, 0.1, within=False)),
        ("weight='km'", lambda: sl.deduplicate(POINTS, 0.1, against=POINTS, weight="km")),
        ("weight='km'", lambda: sl.deduplicate(Slices(POINTS), 0.1, weight="km")),
        ("batched=True", lambda: sl.radius_graph(Slices(POINTS), 0.1, batched=True)),
        ("batched=True", lambda: sl.radius_graph(nx.path_graph(3), 1, batched=True)),
        (
            "weight=None",
            lambda: sl.radius_graph(sparse.csr_array(DISTANCES), 1, "precomputed", weight=None),
        ),
    ],
)
def test_an_option_without_effect_warns(words, call):
    with pytest.warns(sl.InputWarning, match=words):
        call()


def documented(check):
    """The line of a check in the docs. Messages name the input where the docs say `X`."""
    message = check.message.replace("{name}", "X").replace("{radius:g}", "r")
    metrics = ", ".join(f"`{metric}`" for metric in check.metrics)
    return f"| {re.sub(r'{.*?}', '…', message)} | {metrics or 'Any'} |".replace("2**", "2^")


def test_the_docs_list_every_check():
    page = (Path(__file__).parents[2] / "docs" / "input.md").read_text(encoding="utf-8")
    listed = page.split("| Warning | Metrics |\n|---|---|\n")[1].split("\n\n")[0]
    expected = "\n".join(documented(check) for checks in CHECKS.values() for check in checks)
    assert listed == expected, f"the table of warnings should read:\n{expected}"


def test_only_the_table_warns_of_input():
    package = Path(sl.__file__).parent
    users = [path.name for path in package.rglob("*.py") if "import warn\n" in path.read_text()]
    assert users == ["table.py"]
