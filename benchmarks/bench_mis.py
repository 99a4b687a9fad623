"""The MIS calls beside their peers, on the same data and order. Whole calls are timed."""

from functools import partial

import numpy as np
import pytest

import families
import peers
import real_data
import sublinear as sl
from conftest import PairCounter, timed


def order_of(X):
    """The order that `rng=0` draws. Our times include drawing it; the peers' do not."""
    return np.random.default_rng(0).permutation(len(X))


def estimate(X, radius, metric="euclidean"):
    return lambda: sl.estimate_mis(sl.radius_graph(X, radius, metric), rng=0)


def exact(X, radius, metric="euclidean"):
    return lambda: sl.greedy_mis(sl.radius_graph(X, radius, metric), rng=0)


def test_word_vectors(table, sized):
    X = real_data.words()[: sized(40_000, None)]
    result, seconds = table.ours(estimate(X, 0.35, "cosine"))
    picks, exact_seconds = timed(exact(X, 0.35, "cosine"))
    (theirs, _), blas = timed(lambda: peers.blas_greedy(X, 0.35, order_of(X)))
    assert result.lower <= len(picks) <= result.upper
    assert len(np.setxor1d(picks, theirs)) <= 1e-4 * len(X)  # the peer decides ties in float32
    work = f"{len(X):,} word vectors, cosine 0.35"
    table.row(f"{work}: estimate", seconds, "BLAS greedy", blas, 100)
    table.row(f"{work}: exact", exact_seconds, "BLAS greedy", blas, 1.5)


def test_embeddings(table, sized):
    X = families.embeddings(sized(100_000, 10**6), 384, np.random.default_rng(1))
    result, seconds = table.ours(estimate(X, 0.2, "cosine"), rounds=3)
    counter = PairCounter()
    picks = sl.greedy_mis(sl.radius_graph(X, 0.2, "cosine"), rng=0, progress=counter)
    assert result.lower <= len(picks) <= result.upper
    start = order_of(X)[: sized(20_000, 100_000)]
    (theirs, pairs), blas = timed(lambda: peers.blas_greedy(X, 0.2, start))
    assert len(np.setxor1d(picks[np.isin(picks, start)], theirs)) <= 1e-4 * len(start)
    work = f"{len(X):,} × 384 float32, {len(picks) / len(X):.0%} survive: estimate"
    table.row(work, seconds, "BLAS greedy, extrapolated", counter.pairs * blas / pairs, 200)


def test_molecules_against_rdkit(table, sized):
    packed = real_data.molecules("test")[: sized(30_000, None)]
    picks, seconds = table.ours(exact(packed, 0.65, "bit_jaccard"))
    order = order_of(packed)
    fingerprints = peers.rdkit_fingerprints(packed[order])
    theirs, rdkit = timed(lambda: peers.leader_picks(fingerprints, 0.65))
    assert np.array_equal(picks, order[theirs])
    work = f"{len(packed):,} molecules, Tanimoto 0.65: exact"
    table.row(work, seconds, "RDKit LeaderPicker", rdkit, 80)
    graph = lambda: sl.radius_graph(fingerprints, 0.65, "tanimoto")  # noqa: E731
    again, seconds = timed(lambda: sl.greedy_mis(graph(), order=np.arange(len(order))))
    assert np.array_equal(again, theirs)
    table.row(f"{work}, from RDKit's objects", seconds, "RDKit LeaderPicker", rdkit)


def test_many_molecules(table, sized):
    packed = real_data.molecules(sized("test", "train"))
    (result, seconds), (picks, own) = table.in_turn(
        estimate(packed, 0.4, "bit_jaccard"), exact(packed, 0.4, "bit_jaccard"), rounds=3
    )
    assert result.lower <= len(picks) <= result.upper
    table.row(f"{len(packed):,} molecules, Tanimoto 0.4: estimate", seconds, "our exact", own, 30)


POINTS = [(2, r) for r in (1e-4, 0.001, 0.003, 0.01, 0.085)]
POINTS += [(3, r) for r in (0.003, 0.008, 0.02, 0.05, 0.22)]
POINTS += [("places", km) for km in (1, 10, 100, 1350)]


@pytest.mark.parametrize(("kind", "radius"), POINTS)
def test_low_dimensions(table, sized, kind, radius):
    X, metric, peer = real_data.places(), "great_circle", peers.kdtree_greedy_on_earth
    if kind != "places":
        X = np.random.default_rng(1).random((sized(200_000, 10**6), kind))
        metric, peer = "euclidean", peers.kdtree_greedy
    order, share = order_of(X), len(exact(X, radius, metric)()) / len(X)
    ways = [dense for dense in (False, True) if (share < 0.4 if dense else share > 0.05)]
    (result, seconds), (picks, exact_seconds), *runs = table.in_turn(
        estimate(X, radius, metric),
        exact(X, radius, metric),
        *(partial(peer, X, radius, order, dense) for dense in ways),
        rounds=sized(2, 10),
    )
    theirs, tree = min(runs, key=lambda run: run[1])
    assert np.array_equal(picks, theirs) and result.lower <= len(picks) <= result.upper
    name = "world places" if kind == "places" else f"{len(X):,} points in {kind}-D"
    table.row(f"{name}, {len(picks):,} survive: estimate", seconds, "cKDTree greedy", tree, 4)
    table.row(f"{name}, {len(picks):,} survive: exact", exact_seconds, "cKDTree greedy", tree, 1)


def test_sparse_graph(table, sized):
    import networkit
    import networkx
    from scipy import sparse

    n = sized(200_000, 10**6)
    ends = np.random.default_rng(1).integers(n, size=(2, 5 * n), dtype=np.int32)
    matrix = sparse.coo_array((np.ones(5 * n, bool), tuple(ends)), (n, n))
    matrix = sparse.triu(matrix + matrix.T, 1).tocoo()
    theirs = networkit.Graph(n)
    theirs.addEdges((matrix.row.astype(np.uint64), matrix.col.astype(np.uint64)))
    matrix = (matrix + matrix.T).tocsr()
    picks, seconds = table.ours(lambda: sl.greedy_mis(matrix, rng=0))
    networkit.setNumberOfThreads(2)
    found, luby = timed(lambda: networkit.independentset.Luby().run(theirs))
    for members in (np.isin(np.arange(n), picks), np.array(found)):  # Luby has no order to share
        assert np.array_equal(matrix @ members.astype(int) == 0, members)
    table.row(f"Sparse graph, {n:,} vertices, degree 10: exact", seconds, "NetworKit Luby", luby, 5)
    small = matrix[:20_000, :20_000]  # networkx takes quadratic time
    graph = networkx.from_scipy_sparse_array(small)
    seconds = timed(lambda: sl.greedy_mis(graph, rng=0))[1]
    slow = timed(lambda: networkx.maximal_independent_set(graph, seed=0))[1]
    table.row("networkx graph, 20,000 vertices: exact", seconds, "networkx", slow)


@pytest.mark.parametrize(("dims", "radius"), [(2, 0.03), (8, 0.4), (128, 4.0)])
def test_small_calls(table, dims, radius):
    X = np.random.default_rng(1).random((1000, dims))
    result, seconds = table.ours(estimate(X, radius), rounds=200)
    order = order_of(X)
    theirs, slow = min(
        (timed(lambda: peers.cdist_greedy(X, radius, order)) for _ in range(20)),
        key=lambda run: run[1],
    )
    assert result.lower <= len(theirs) <= result.upper
    table.row(f"1,000 points in {dims}-D: estimate", seconds, "cdist greedy", slow, 1)


def uniform(dims):
    return lambda: np.random.default_rng(1).random((200_000, dims))


def molecules():
    return real_data.molecules("test")


CURVES = [
    ("world places", real_data.places, "great_circle", np.geomspace(1, 1000, 20)),
    ("uniform 3-D", uniform(3), "euclidean", np.geomspace(0.003, 0.1, 20)),
    ("word vectors", real_data.words, "cosine", np.linspace(0.3, 0.5, 20)),
    ("word vectors", real_data.words, "cosine", np.linspace(0.2, 0.8, 20)),
    ("molecules", molecules, "bit_jaccard", np.linspace(0.3, 0.5, 20)),
    ("molecules", molecules, "bit_jaccard", np.linspace(0.2, 0.8, 20)),
    ("uniform 16-D", uniform(16), "euclidean", np.linspace(0.55, 0.75, 20)),
    ("uniform 16-D", uniform(16), "euclidean", np.linspace(0.4, 1.2, 20)),
]


@pytest.mark.parametrize(("name", "load", "metric", "radii"), CURVES)
def test_curve(table, sized, name, load, metric, radii):
    X = load()[: sized(50_000, None)]
    (curve, seconds), (apart, slow) = table.in_turn(
        lambda: sl.mis_curve(X, radii, metric=metric, rng=0),
        lambda: [estimate(X, radius, metric)() for radius in radii],
        rounds=sized(1, 4),
    )
    assert np.allclose(curve.estimate, [one.estimate for one in apart], rtol=0.12)
    share = curve.queries / sum(one.queries for one in apart)
    work = f"20 radii from {radii[0]:g} to {radii[-1]:g}, {name} ({share:.2f} of the queries)"
    table.row(work, seconds, "20 calls", slow, 2)
