"""Times whole MIS calls against their peers, on the same data and in the same order."""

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


def estimate_call(X, radius, metric="euclidean"):
    """A function of no arguments, to be timed, that estimates the size of the MIS."""
    return lambda: sl.estimate_mis(sl.radius_graph(X, radius, metric), rng=0)


def exact_call(X, radius, metric="euclidean"):
    """A function of no arguments, to be timed, that computes the greedy MIS."""
    return lambda: sl.greedy_mis(sl.radius_graph(X, radius, metric), rng=0)


def test_word_vectors(table, sized):
    X = real_data.words()[: sized(40_000, None)]
    result, seconds = table.time(estimate_call(X, 0.35, "cosine"))
    members, exact_seconds = timed(exact_call(X, 0.35, "cosine"))
    (peer_members, _), peer_seconds = timed(lambda: peers.blas_greedy(X, 0.35, order_of(X)))
    assert result.lower <= len(members) <= result.upper
    assert len(np.setxor1d(members, peer_members)) <= 1e-4 * len(X)  # the peer rounds to float32
    work = f"{len(X):,} word vectors, cosine 0.35"
    row = partial(table.row, peer="BLAS greedy", peer_seconds=peer_seconds)
    row(f"{work}: estimate", seconds, goal=100)
    row(f"{work}: exact", exact_seconds, goal=1.5)


def test_embeddings(table, sized):
    """The peer runs on a prefix of the order. Its time is scaled up by the pairs evaluated."""
    X = families.embeddings(sized(100_000, 10**6), dims=384, rng=np.random.default_rng(1))
    result, seconds = table.time(estimate_call(X, 0.2, "cosine"), rounds=3)
    counter = PairCounter()
    members = sl.greedy_mis(sl.radius_graph(X, 0.2, "cosine"), rng=0, progress=counter)
    assert result.lower <= len(members) <= result.upper
    prefix = order_of(X)[: sized(20_000, 100_000)]
    (peer_members, peer_evals), prefix_seconds = timed(lambda: peers.blas_greedy(X, 0.2, prefix))
    assert len(np.setxor1d(members[np.isin(members, prefix)], peer_members)) <= 1e-4 * len(prefix)
    work = f"{len(X):,} × 384 float32, {len(members) / len(X):.0%} survive: estimate"
    peer_seconds = counter.n_evals * prefix_seconds / peer_evals
    table.row(work, seconds, peer="BLAS greedy, extrapolated", peer_seconds=peer_seconds, goal=200)


def test_molecules_against_rdkit(table, sized):
    packed = real_data.molecules("test")[: sized(30_000, None)]
    members, seconds = table.time(exact_call(packed, 0.65, "bit_jaccard"))
    order = order_of(packed)
    fingerprints = peers.rdkit_fingerprints(packed[order])
    peer_ranks, peer_seconds = timed(lambda: peers.leader_picks(fingerprints, 0.65))
    assert np.array_equal(members, order[peer_ranks])
    work = f"{len(packed):,} molecules, Tanimoto 0.65: exact"
    row = partial(table.row, peer="RDKit LeaderPicker", peer_seconds=peer_seconds)
    row(work, seconds, goal=80)

    def from_rdkit_objects():
        graph = sl.radius_graph(fingerprints, 0.65, "tanimoto")
        return sl.greedy_mis(graph, order=np.arange(len(order)))

    ranks, seconds = timed(from_rdkit_objects)
    assert np.array_equal(ranks, peer_ranks)
    row(f"{work}, from RDKit's objects", seconds)


def test_many_molecules(table, sized):
    packed = real_data.molecules(sized("test", "train"))
    (result, seconds), (members, exact_seconds) = table.time_interleaved(
        estimate_call(packed, 0.4, "bit_jaccard"), exact_call(packed, 0.4, "bit_jaccard"), rounds=3
    )
    assert result.lower <= len(members) <= result.upper
    work = f"{len(packed):,} molecules, Tanimoto 0.4: estimate"
    table.row(work, seconds, peer="our exact", peer_seconds=exact_seconds, goal=30)


# Each is (kind, radius). The kind is "places", or the dimension of uniform points.
POINTS = [(2, radius) for radius in (1e-4, 0.001, 0.003, 0.01, 0.085)]
POINTS += [(3, radius) for radius in (0.003, 0.008, 0.02, 0.05, 0.22)]
POINTS += [("places", km) for km in (1, 10, 100, 1350)]


@pytest.mark.parametrize(("kind", "radius"), POINTS)
def test_low_dimensions(table, sized, kind, radius):
    if kind == "places":
        X = real_data.places()
        name = "world places"
        metric = "great_circle"
        peer = peers.kdtree_greedy_on_earth
    else:
        X = np.random.default_rng(1).random((sized(200_000, 10**6), kind))
        name = f"{len(X):,} points in {kind}-D"
        metric = "euclidean"
        peer = peers.kdtree_greedy
    order = order_of(X)
    # The peer has a variant for sparse graphs and one for dense ones. Skip a hopeless variant.
    fraction_kept = len(exact_call(X, radius, metric)()) / len(X)
    variants = [partial(peer, X, radius, order, dense=False)] if fraction_kept > 0.05 else []
    if fraction_kept < 0.4:
        variants.append(partial(peer, X, radius, order, dense=True))
    (result, seconds), (members, exact_seconds), *peer_runs = table.time_interleaved(
        estimate_call(X, radius, metric),
        exact_call(X, radius, metric),
        *variants,
        rounds=sized(2, 10),
    )
    peer_members, peer_seconds = min(peer_runs, key=lambda run: run[1])
    assert np.array_equal(members, peer_members)
    assert result.lower <= len(members) <= result.upper
    row = partial(table.row, peer="cKDTree greedy", peer_seconds=peer_seconds)
    row(f"{name}, {len(members):,} survive: estimate", seconds, goal=4)
    row(f"{name}, {len(members):,} survive: exact", exact_seconds, goal=1)


def test_sparse_graph(table, sized):
    import networkit
    import networkx
    from scipy import sparse

    n = sized(200_000, 10**6)
    tails, heads = np.random.default_rng(1).integers(n, size=(2, 5 * n), dtype=np.int32)
    directed = sparse.coo_array((np.ones(5 * n, bool), (tails, heads)), (n, n))
    upper = sparse.triu(directed + directed.T, k=1).tocoo()
    networkit_graph = networkit.Graph(n)
    networkit_graph.addEdges((upper.row.astype(np.uint64), upper.col.astype(np.uint64)))
    matrix = (upper + upper.T).tocsr()
    members, seconds = table.time(lambda: sl.greedy_mis(matrix, rng=0))
    networkit.setNumberOfThreads(2)
    luby_mask, luby_seconds = timed(lambda: networkit.independentset.Luby().run(networkit_graph))
    # Luby's algorithm takes no order, so only check that both sets are independent and maximal.
    for is_member in (np.isin(np.arange(n), members), np.array(luby_mask)):
        assert np.array_equal(matrix @ is_member.astype(int) == 0, is_member)
    work = f"Sparse graph, {n:,} vertices, degree 10: exact"
    table.row(work, seconds, peer="NetworKit Luby", peer_seconds=luby_seconds, goal=5)
    small = matrix[:20_000, :20_000]  # networkx takes quadratic time
    graph = networkx.from_scipy_sparse_array(small)
    _, seconds = timed(lambda: sl.greedy_mis(graph, rng=0))
    _, peer_seconds = timed(lambda: networkx.maximal_independent_set(graph, seed=0))
    work = "networkx graph, 20,000 vertices: exact"
    table.row(work, seconds, peer="networkx", peer_seconds=peer_seconds)


@pytest.mark.parametrize(("dims", "radius"), [(2, 0.03), (8, 0.4), (128, 4.0)])
def test_small_calls(table, dims, radius):
    X = np.random.default_rng(1).random((1000, dims))
    result, seconds = table.time(estimate_call(X, radius), rounds=200)
    order = order_of(X)
    peer_runs = [timed(lambda: peers.cdist_greedy(X, radius, order)) for _ in range(20)]
    peer_members, peer_seconds = min(peer_runs, key=lambda run: run[1])
    assert result.lower <= len(peer_members) <= result.upper
    work = f"1,000 points in {dims}-D: estimate"
    table.row(work, seconds, peer="cdist greedy", peer_seconds=peer_seconds, goal=1)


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
    (curve, seconds), (separate, separate_seconds) = table.time_interleaved(
        lambda: sl.mis_curve(X, radii, metric=metric, keep="random", rng=0),
        lambda: [estimate_call(X, radius, metric)() for radius in radii],
        rounds=sized(1, 4),
    )
    assert np.allclose(curve.estimate, [result.estimate for result in separate], rtol=0.12)
    fraction = curve.queries / sum(result.queries for result in separate)
    work = f"20 radii from {radii[0]:g} to {radii[-1]:g}, {name} ({fraction:.2f} of the queries)"
    table.row(work, seconds, peer="20 calls", peer_seconds=separate_seconds, goal=2)
