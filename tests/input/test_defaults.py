"""What the calls read and return when the user names no option."""

import inspect
import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sublinear as sl
from samples import Slices
from sublinear._storage.concatenated import ConcatenatedRows

SOURCES = pd.Categorical(["forum", "journal", "wiki"], ["forum", "wiki", "journal"], ordered=True)
GRADES = pd.Categorical([3, 1, 2], [3, 2, 1], ordered=True)  # the best is 1
NEAR = [1.0, 1.1, 1.2]


def test_the_searches_for_a_radius_take_the_rows_as_deduplicate_does():
    times = np.sort(np.random.default_rng(0).random(20_000))
    found = sl.radius_for_size(times, 2_000, rng=0)
    n_kept = len(sl.deduplicate(times, found.radius).kept)
    curve = sl.mis_curve(times, [found.radius], rng=0)
    assert 1_900 <= n_kept <= 2_100 and curve.lower[0] <= n_kept <= curve.upper[0]
    assert np.array_equal(found.order, range(20_000)) and np.array_equal(curve.order, found.order)


@pytest.mark.parametrize("call", [sl.deduplicate, sl.cluster_duplicates])
def test_hashing_may_fail_once_in_a_million_calls(call):
    assert inspect.signature(call).parameters["delta"].default == 1e-6


def test_shingles_are_sets():
    sets = sl.shingles(["The cat sat on the mat.", "A dog barked.", "the cat sat on the mat today"])
    assert sl.deduplicate(sets, 1 - 0.8).kept.tolist() == [0, 1]
    assert sl.mis_curve(sets, [1 - 0.8]).estimate == [2]
    assert sl.greedy_mis(sl.radius_graph(sets, 0.3), order=range(3)).tolist() == [0, 1]


@pytest.mark.parametrize("categories", [SOURCES, GRADES])
@pytest.mark.parametrize(
    "form",
    [
        pd.Categorical,
        pd.CategoricalIndex,
        pd.Series,
        lambda values: pd.DataFrame({"source": values}),
        pa.array,
        lambda values: pa.table({"source": values}),
    ],
)
def test_ordered_categories_rank_in_their_order(categories, form):
    assert sl.deduplicate(NEAR, 0.5, keep=form(categories)).kept.tolist() == [1]


def test_ordered_categories_of_polars_and_parquet(tmp_path):
    pq.write_table(pa.table({"source": SOURCES}), tmp_path / "a.parquet")
    enum = pl.Series(list(SOURCES), dtype=pl.Enum(SOURCES.categories.tolist()))
    for keep in enum, enum.to_frame(), sl.open_rows(tmp_path, column="source"):
        assert sl.deduplicate(NEAR, 0.5, keep=keep).kept.tolist() == [1]
    with pytest.raises(ValueError, match=r"keep has a missing value .* in row 0"):
        sl.deduplicate(NEAR, 0.5, keep=SOURCES.remove_categories("forum"))
    with pytest.raises(TypeError, match="keep must hold real numbers"):
        sl.deduplicate(NEAR, 0.5, keep=SOURCES.as_unordered())


@pytest.mark.parametrize("call", [sl.deduplicate, sl.cluster_duplicates])
def test_a_result_as_a_frame_has_the_index_and_the_library_of_x(call):
    frame = pd.DataFrame({"x": [5.0, 0.0, 0.1]}, index=pd.Index(list("cab"), name="label"))
    for X in frame, frame["x"], frame.reset_index(drop=True)[::-1]:
        result = pickle.loads(pickle.dumps(call(X, 0.5)))
        pd.testing.assert_index_equal(result.to_frame().index, X.index)
        assert result.to_frame("polars")["row"].to_list() == [0, 1, 2]
    assert isinstance(call(pl.Series(NEAR), 0.5).to_frame(), pl.DataFrame)
    assert isinstance(call(pa.table({"x": NEAR}), 0.5).to_frame(), pa.Table)
    assert call(NEAR, 0.5).to_frame().index.tolist() == [0, 1, 2]


def test_a_forest_as_a_frame_is_in_the_library_of_x():
    assert isinstance(sl.steiner_forest(pl.Series(NEAR), [(0, 1)]).to_frame(), pl.DataFrame)


def test_existing_links_may_be_a_graph_or_its_edges():
    streets = nx.MultiGraph(
        [(a, b, {"weight": 5.0}) for a, b in zip("abcde", "bcdef", strict=True)]
    )
    first = sl.steiner_forest(streets, [("b", "d")]).to_networkx(streets)
    named = igraph.Graph.TupleList([("c", "d"), ("b", "c")])
    forms = first, first.edges, list(first.edges), first.edges(data=True), nx.Graph(first), named
    for existing in forms:
        assert sl.steiner_forest(streets, [("a", "f")], existing=existing).cost == 15
    assert sl.steiner_forest([0, 1, 5], [(0, 2)], existing=nx.Graph([(1, 2)])).cost == 1
    with pytest.raises(ValueError, match="may be numbered differently"):
        sl.steiner_forest([0, 1, 5], [(0, 2)], existing=igraph.Graph([(0, 1)]))


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_views_of_nodes_and_degrees_are_not_existing_links(kind):
    path = nx.path_graph(6, kind)
    for view in path.degree, path.nodes, path.nodes(data="parent", default=0):
        with pytest.raises(TypeError, match="holds no links"):
            sl.steiner_forest(path, [(0, 5)], existing=view)
    assert sl.steiner_forest(path, [(0, 5)], existing=path.edges([0])).cost == 4


@pytest.mark.slow
def test_sorted_stored_rows_do_not_take_a_pass_for_each_row():
    times = np.sort(np.random.default_rng(0).random(20_000))
    found = sl.radius_for_size(Slices(times), 2_000, rng=0, memory="200 kB")
    curve = sl.mis_curve(Slices(times), [found.radius, 1e-4], rng=0, memory="100 kB")
    n_kept = len(sl.deduplicate(times, found.radius).kept)
    assert found.lower <= n_kept <= found.upper and curve.lower[0] <= n_kept <= curve.upper[0]
    assert found.found and 32 < found.passes < 200 and curve.passes == 34


def test_a_file_that_changes_after_sorted_rows_were_mapped_is_noticed(tmp_path, monkeypatch):
    times = np.sort(np.random.default_rng(0).random((20_000, 1)), axis=0)
    np.save(tmp_path / "times.npy", times)

    def materialise_and_change(*arguments, materialise=ConcatenatedRows.materialise):
        source = materialise(*arguments)
        np.load(tmp_path / "times.npy", mmap_mode="r+")[:] = times[::-1]
        return source

    monkeypatch.setattr(ConcatenatedRows, "materialise", materialise_and_change)
    with pytest.raises(ValueError, match="has been changed"):
        sl.mis_curve(sl.open_rows(tmp_path), [5e-4], rng=0, memory="100 kB")


def test_rounding_among_many_near_copies_is_no_asymmetry():
    sites = np.arange(1200) // 600
    matrix = np.abs(sites[:, None] - sites) + 1e-8 * np.random.default_rng(0).random((1200, 1200))
    assert sl.deduplicate(matrix, 0.1, "precomputed").kept.tolist() == [0, 600]
