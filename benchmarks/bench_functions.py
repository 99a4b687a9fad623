"""Times and counts the calls on a user's function, which is the paper's own model."""

from functools import partial

import numba
import numpy as np
import pytest
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

import families
import peers
import real_data
import sublinear as sl
from conftest import PairCounter


def edit_distances(method, radius):
    """rapidfuzz's `cdist` or `cpdist`, as fast as it goes for a radius."""
    return partial(method, scorer=Levenshtein.distance, score_cutoff=radius, dtype=np.uint8)


class Counted:
    """A batched function that counts its calls and their pairs."""

    def __init__(self, function):
        self.function = function
        self.sizes = []

    def __call__(self, a, b):
        values = self.function(a, b)
        self.sizes.append(values.size)
        return values


def test_size_of_a_batch(table):
    names = real_data.names(10_000)
    metric = Counted(edit_distances(process.cpdist, 2))
    graph = sl.radius_graph(names, 2, metric, batched=True)
    result, seconds = table.time(lambda: sl.estimate_mis(graph, rng=0), rounds=1)
    plain = sl.estimate_mis(sl.radius_graph(names, 2, Levenshtein.distance), rng=0)
    assert result.estimate == plain.estimate
    table.note(
        f"10,000 names, batched=True: {seconds:.2g} s, {np.mean(metric.sizes):,.0f} pairs a call "
        f"(goal: 2,000), and {result.queries / plain.queries:.2f} times a plain function's pairs"
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_names_against_blocks(table, sized, workers):
    names = real_data.names(sized(20_000, 50_000))
    metric = partial(edit_distances(process.cdist, 2), workers=workers)
    graph = sl.radius_graph(names, 2, metric, batched="cdist")
    order = np.arange(len(names))  # the names are shuffled
    (size, estimate_seconds), (members, seconds), (peer_members, peer_seconds) = (
        table.time_interleaved(
            lambda: sl.estimate_mis(graph, order=order, rng=0),
            lambda: sl.greedy_mis(graph, order=order),
            lambda: peers.block_greedy(names, 2, metric),
            rounds=2,
        )
    )
    assert members.tolist() == peer_members
    assert size.lower <= len(members) <= size.upper
    work = f"{len(names):,} names, edit distance 2, cdist on {workers} threads"
    row = partial(table.row, peer="a greedy on blocks", peer_seconds=peer_seconds)
    row(f"{work}: estimate_mis", estimate_seconds, goal=4)
    row(f"{work}: greedy_mis", seconds, goal=0.8)


@pytest.mark.parametrize(("n", "radius"), [(10_000, 2), (50_000, 2), (200_000, 2), (50_000, 8)])
def test_saving_in_queries(table, n, radius):
    metric = partial(edit_distances(process.cdist, radius), workers=2)
    graph = sl.radius_graph(real_data.names(n), radius, metric, batched="cdist")
    size, _ = table.time(lambda: sl.estimate_mis(graph, rng=0), rounds=1)
    counter = PairCounter()
    members = sl.greedy_mis(graph, order=size.order, progress=counter)
    assert size.lower <= len(members) <= size.upper
    table.note(
        f"{n:,} names at edit distance {radius}, {len(members) / n:.0%} stay: the estimate takes "
        f"{size.queries:.2g} queries, and the exact greedy {counter.n_evals:.2g}"
    )


@numba.njit
def are_close(i, j, X):
    return (X[i, 0] - X[j, 0]) ** 2 + (X[i, 1] - X[j, 1]) ** 2 <= 1e-5


def are_all_close(i, j, X):
    return ((X[i] - X[j]) ** 2).sum(axis=1) <= 1e-5


@pytest.mark.parametrize("batched", [False, True])
def test_implicit_graph(table, batched):
    X = np.random.default_rng(0).random((10_000 if batched else 50_000, 2))
    adjacent = are_all_close if batched else are_close
    graph = sl.implicit_graph(len(X), adjacent, (X,), batched=batched)
    (size, seconds), (members, exact_seconds) = table.time_interleaved(
        lambda: sl.estimate_mis(graph, rng=0), lambda: sl.greedy_mis(graph, rng=0), rounds=2
    )
    assert size.lower <= len(members) <= size.upper
    work = f"implicit_graph of {len(X):,}, {'batched' if batched else 'compiled'}: estimate_mis"
    table.row(work, seconds, peer="greedy_mis", peer_seconds=exact_seconds)


def euclidean(a, b):
    return np.sqrt(((a - b) ** 2).sum(axis=1))


def uniform(dims):
    return lambda m: (np.random.default_rng(0).random((m, dims)), euclidean)


def roads(m):
    """The nodes of a road-like graph, and a look-up of their shortest paths in float32."""
    from scipy.sparse.csgraph import dijkstra

    graph = families.road_graph(m, np.random.default_rng(0))
    lengths = np.empty((m, m), np.float32)
    for sources in np.array_split(np.arange(m), m // 256):
        lengths[sources] = dijkstra(graph, directed=False, indices=sources)
    return np.arange(m), lambda a, b: lengths[a, b]


def gaussian(m):
    return np.random.default_rng(0).normal(size=(m, 16)), euclidean


estimate_forest = partial(sl.estimate_steiner_forest, build=False, rng=0)

# For each: the call, the terminals, their number, the pairs, and the goal in evaluations.
FORESTS = {
    "estimate in the plane": (estimate_forest, uniform(2), 20_000, families.paired_halves, 100),
    "estimate on roads": (estimate_forest, roads, 20_000, families.paired_halves, 100),
    "estimate in 5-D": (estimate_forest, uniform(5), 12_000, families.paired_halves, 300),
    "estimate in 16-D": (estimate_forest, gaussian, 8_400, families.paired_halves, 4_200),
    "built tree in the plane": (sl.steiner_forest, uniform(2), 6_000, families.one_group, 200),
}


@pytest.mark.parametrize("name", FORESTS)
def test_forests(table, sized, name):
    call, make, m, make_pairs, goal = FORESTS[name]
    m //= sized(4, 1)
    X, function = make(m)
    metric = Counted(function)
    result, seconds = table.time(partial(call, X, make_pairs(m), metric=metric, batched=True), 1)
    assert result.queries <= m * (m - 1) / 2 + 300
    table.note(
        f"Forest, {name}, {m:,} terminals: {result.queries / m:,.0f} evaluations a terminal "
        f"(goal at the full size: {goal:,}), {np.mean(metric.sizes):,.0f} a call, {seconds:.2g} s"
    )
