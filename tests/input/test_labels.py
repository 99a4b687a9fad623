"""pandas objects that go with the rows of `X` are matched by label, or give a warning."""

from itertools import permutations

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import sublinear as sl

FRAME = pd.DataFrame({"a": [0.0, 0.01, 5.0], "b": 1.0}, index=["p", "q", "r"])
SCORES = pd.Series([0.1, 0.9, 0.5], FRAME.index)


def test_scores_are_aligned_by_label():
    for keep in (SCORES, SCORES.sort_values(), SCORES.sort_values().to_frame()):
        assert sl.deduplicate(FRAME, 0.1, keep=keep).kept.tolist() == [1, 2]
        assert sl.mis_curve(FRAME, [0.1], keep=keep).order.tolist() == [1, 2, 0]
    graph = nx.path_graph("pqr")
    assert sl.deduplicate(graph, 1, keep=SCORES.sort_values()).kept.tolist() == [1]


def test_scores_go_by_position_if_the_rows_have_no_labels():
    assert sl.deduplicate(FRAME.to_numpy(), 0.1, keep=SCORES[::-1]).kept.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("labels", "score_labels"),
    [([0, 1, 2], [1, 0, 2]), ([1, 0, 2], [0, 1, 2]), ("ppr", "rpp")],
)
def test_labels_that_cannot_be_trusted_are_refused(labels, score_labels):
    keep = SCORES.set_axis(list(score_labels))
    X = FRAME.set_axis(list(labels))
    for name in "keep", "by":
        with pytest.raises(ValueError, match=f"{name} has the index labels .* in another order"):
            sl.deduplicate(X, 0.1, **{name: keep})
    assert sl.deduplicate(X, 0.1, keep=keep, check=False).kept.tolist() == [1, 2]


def test_scores_and_keys_are_matched_with_the_names_in_igraph():
    graph = igraph.Graph.TupleList([("p", "q"), ("q", "r")])
    scores = pd.Series({"q": 9, "r": 1, "p": 1})
    assert sl.deduplicate(graph, 1, keep=scores).kept.tolist() == [1]
    assert sl.deduplicate(graph, 1, by=scores).kept.tolist() == [0, 1, 2]


def test_scores_with_other_labels_go_by_position():
    two_levels = pd.MultiIndex.from_product([[0], range(3)])
    three_levels = pd.MultiIndex.from_product([[0], [0], range(3)])
    for labels, other in permutations(
        [list("pqr"), list("qps"), range(3), two_levels, three_levels], 2
    ):
        result = sl.deduplicate(FRAME.set_axis(labels), 0.1, keep=SCORES.set_axis(other))
        assert result.kept.tolist() == [1, 2]


def test_distances_to_reference_rows_are_aligned_by_label():
    distances = pd.DataFrame(5 - 5 * np.eye(3), FRAME.index, FRAME.index)
    against = pd.DataFrame({"old": [0.0, 9.0, 9.0]}, ["r", "q", "p"])
    assert sl.deduplicate(distances, 1, "precomputed", against=against).kept.tolist() == [0, 1]


def test_rows_that_are_series_are_aligned_by_label():
    rows = [FRAME.loc["p"], FRAME.loc["q"][::-1], FRAME.loc["r"]]
    assert sl.deduplicate(rows, 0.1).kept.tolist() == [0, 2]
    assert sl.deduplicate(FRAME, 0, against=rows[1:2]).match.tolist() == [-1, 0, -1]


def test_index_labels_in_place_of_row_numbers_are_refused():
    frame = FRAME.set_axis([2, 0, 1])
    groups = list(frame.groupby([0, 0, 1]).groups.values())
    for call in (
        lambda: sl.steiner_forest(frame, groups=groups),
        lambda: sl.steiner_forest(frame, pd.DataFrame([[0, 1]])),
        lambda: sl.greedy_mis(sl.radius_graph(frame, 0.1), order=frame.sort_values("a").index),
        lambda: sl.MISOracle(sl.radius_graph(frame, 0.1)).contains(frame.index[:1]),
    ):
        with pytest.raises(ValueError, match="read as row numbers"):
            call()
    assert sl.steiner_forest(frame, np.array([[0, 1]])).cost == 0.01
    assert sl.steiner_forest(frame.reset_index(drop=True), pd.DataFrame([[0, 1]])).cost == 0.01
