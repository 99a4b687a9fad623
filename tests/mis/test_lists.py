"""Algorithm 1 on adjacency lists, which sorts only the lists that it visits."""

import numpy as np
import pytest
import scipy
from scipy import sparse

import naive
import sublinear as sl
from sublinear._mis.engines.edges import ListEngine
from sublinear_kernels.mis.lists import asymmetry


def random_lists(n, rng, is_symmetric):
    """Unsorted lists with repeated entries and self-loops."""
    tails, heads = rng.integers(n, size=(2, rng.integers(4 * n)))
    if is_symmetric:
        tails, heads = np.hstack([[tails, heads], [heads, tails]])
    indptr = np.append(0, np.bincount(tails, minlength=n).cumsum())
    indices = heads[np.argsort(tails, kind="stable")]
    return sparse.csr_array((np.ones(len(tails)), indices, indptr), (n, n))


@pytest.mark.parametrize("seed", range(30))
def test_the_hashes_cancel_only_in_a_symmetric_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix = random_lists(rng.integers(1, 9), rng, is_symmetric=seed % 2)
    counts = matrix.toarray()
    key = rng.integers(2**64, dtype=np.uint64)
    total = asymmetry((matrix.indptr, matrix.indices), 0, len(counts), key)
    assert (total == 0) == np.array_equal(counts, counts.T)


@pytest.mark.parametrize("seed", range(20))
def test_answers_and_calls_are_those_of_the_paper(seed):
    rng = np.random.default_rng(seed)
    matrix = random_lists(40, rng, is_symmetric=seed % 2)
    adjacent = (matrix + matrix.T).toarray() > 0
    order = rng.permutation(40)
    answers, calls, _ = zip(*(naive.oracle(adjacent, order, k) for k in range(40)), strict=True)
    result = sl.paper.oracle(matrix, order, order=order)
    assert (tuple(result.contains), result.calls) == (answers, sum(calls))
    oracle = sl.MISOracle(matrix, order=order)
    assert all(oracle.contains(order[k]) == answers[k] for k in rng.permutation(40))


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_only_a_directed_matrix_is_transposed(is_symmetric, monkeypatch):
    transposed = []
    as_matrix = ListEngine._matrix
    monkeypatch.setattr(ListEngine, "_matrix", lambda *a: transposed.append(a) or as_matrix(*a))
    matrix = random_lists(300_000, np.random.default_rng(0), is_symmetric)
    size = sl.estimate_mis(matrix, max_queries=60_000, rng=0)
    assert size.samples and size.converged
    assert size.lower <= len(sl.greedy_mis(matrix, order=size.order)) <= size.upper
    assert len(transposed) == (not is_symmetric)


def test_the_error_for_a_list_of_edges_has_the_line_that_converts_it():
    edges = [(0, 1), (1, 2), (3, 1)]
    with pytest.raises(ValueError, match="list of edges") as caught:
        sl.greedy_mis(edges)
    line = "scipy." + str(caught.value).partition("scipy.")[2]
    graph = eval(line, {"scipy": scipy, "np": np, "edges": edges, "n": 5})
    assert sl.greedy_mis(graph, order=range(5)).tolist() == [0, 2, 3, 4]
