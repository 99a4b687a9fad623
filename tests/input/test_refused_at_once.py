"""Input past a limit is refused at once, by an error that names the argument."""

import itertools
import tracemalloc
from datetime import date, timedelta

import networkx as nx
import pandas as pd
import pytest

import sublinear as sl

X = [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]]
CALLS = {
    "X": lambda value: sl.deduplicate(value, 1),
    "against": lambda value: sl.deduplicate(X, 1, against=value),
    "keep": lambda value: sl.deduplicate(X, 1, keep=value),
    "radius": lambda value: sl.deduplicate(X, value),
    "radii": lambda value: sl.mis_curve(X, value),
    "order": lambda value: sl.greedy_mis(nx.path_graph("abc"), order=value),
    "pairs": lambda value: sl.steiner_forest(X, value),
    "texts": sl.shingles,
    "weight": lambda value: sl.steiner_forest(nx.Graph([(0, 1, {"weight": value})]), [(0, 1)]),
}


def nested(kind):
    value = 1.0
    for _ in range(5000):
        value = {"a": value} if kind is dict else kind([value])
    return value


def holding_itself():
    value = []
    value += [value, value]
    return value


@pytest.mark.parametrize("name", CALLS)
def test_deep_nesting_and_huge_numbers(name):
    for item in nested(list), nested(tuple), nested(dict), holding_itself(), 10**400, -(10**5000):
        for value in item, [item] * 3, [1, item, 2]:
            with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b") as caught:
                CALLS[name](value)
            assert len(str(caught.value)) < 500


def test_the_longest_duration_and_too_many_vertices():
    assert sl.deduplicate([date.min, date.max], timedelta.max).kept.tolist() == [0]
    with pytest.raises(ValueError, match=r"n must be at most 2\*\*48"):
        sl.implicit_graph(10**30, max)


@pytest.mark.parametrize("option", ["by", "rng"])
def test_a_list_that_holds_itself(option):
    with pytest.raises(ValueError, match=f"{option} has lists nested over 16 deep"):
        sl.deduplicate(X, 1, **{option: holding_itself()})


@pytest.mark.parametrize(
    "call",
    [
        lambda keys: sl.deduplicate(X, 1, by=keys),
        lambda keys: sl.deduplicate(X, 1, against=X, by=[0, 1, 2], against_by=keys),
        lambda keys: sl.greedy_mis(sl.radius_graph(X, 1), order=keys),
    ],
)
def test_an_endless_iterator_is_not_read_to_its_end(call):
    counter = itertools.count()
    with pytest.raises(ValueError, match=r"by must have one key|order must be a permutation"):
        call(k % 2 for k in counter)
    assert next(counter) < 100


@pytest.mark.parametrize(
    "form",
    [
        list,
        pd.Series,
        lambda texts: [[text, "b"] for text in texts],
        lambda texts: [[1, 2], [3, texts[-1]], *[[4, 5]] * 500],
    ],
)
def test_raw_text_is_refused_without_padding_it(form):
    texts = form([f"short text {k}" for k in range(500)] + ["word " * 20_000])
    tracemalloc.start()
    try:
        with pytest.raises(TypeError, match="X must hold real numbers"):
            sl.deduplicate(texts, 0.3)
        assert tracemalloc.get_traced_memory()[1] < 20e6  # padding takes 200 MB
    finally:
        tracemalloc.stop()
