"""Times the calls on graphs that list their edges: Algorithm 1, and shortest paths."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import families
import peers
import sublinear as sl


def random_graph(n, degree):
    """A symmetric matrix with about `degree` entries a row."""
    tails, heads = np.random.default_rng(1).integers(n, size=(2, n * degree // 2), dtype=np.int32)
    directed = sparse.csr_array((np.ones(len(tails), bool), (tails, heads)), (n, n))
    return directed + directed.T


@pytest.mark.parametrize(("n", "degree"), [(10**7, 10), (10**6, 100), (10**5, 1000)])
def test_algorithm_1(table, sized, n, degree):
    n //= sized(10, 1)
    graph = random_graph(n, degree)
    budget = graph.nnz // 200  # less than the greedy reads
    (is_member, oracle_seconds), (size, seconds), (members, exact_seconds) = table.time_interleaved(
        lambda: sl.MISOracle(graph, rng=0).contains(0),
        lambda: sl.estimate_mis(graph, max_queries=budget, rng=0),
        lambda: sl.greedy_mis(graph, rng=0),
        rounds=3,
    )
    assert is_member == (0 in members)
    assert size.samples and size.lower <= len(members) <= size.upper
    row = partial(table.row, peer="greedy_mis", peer_seconds=exact_seconds, goal=1 / 3)
    work = f"{n:,} vertices, {graph.nnz:.1g} entries"
    row(f"{work}: the oracle's first answer", oracle_seconds)
    row(f"{work}: estimate_mis with max_queries", seconds)


def test_shortest_paths(table, sized):
    n = sized(20_000, 200_000)
    graph = families.road_graph(n, np.random.default_rng(0))
    radius = 5 / np.sqrt(n)
    (result, seconds), (peer_kept, peer_seconds) = table.time_interleaved(
        lambda: sl.deduplicate(graph, radius, "shortest_path"),
        lambda: peers.dijkstra_greedy(graph, radius),
        rounds=1,
    )
    assert result.kept.tolist() == peer_kept
    work = f"{n:,} nodes of a road-like graph, {len(peer_kept):,} stay: deduplicate"
    table.row(work, seconds, peer="a greedy on SciPy's dijkstra", peer_seconds=peer_seconds, goal=1)
