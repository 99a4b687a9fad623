"""Staying up inside other people's programs."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import samples
import sublinear as sl
from samples import Interrupter

X = np.random.default_rng(0).random((30_000, 8))


def answer(seed):
    return repr(sl.estimate_mis(sl.radius_graph(X, 0.3), eps=0.3, rng=seed))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_ctrl_c(workers):
    """Each call would take minutes or more, if its kernels did not stop."""
    expected, threads = answer(0), threading.active_count()
    points = np.random.default_rng(0).random((3_000_000, 8))
    for small, huge in [
        (samples.family_graph(2000, samples.EMPTY), samples.family_graph(10**7, samples.EMPTY)),
        (sl.radius_graph(X, 0), sl.radius_graph(points, 0)),
    ]:
        sl.greedy_mis(small)
        with pytest.raises(KeyboardInterrupt):
            sl.greedy_mis(huge, workers=workers, progress=Interrupter)
        assert threading.active_count() == threads
    assert answer(0) == expected


@pytest.mark.slow
def test_an_interrupted_oracle_stays_right():
    graph = samples.family_graph(400_000, samples.CLIQUES, 4)
    oracle = sl.MISOracle(graph, order=range(400_000))
    assert oracle.contains(1000)
    with pytest.raises(KeyboardInterrupt):
        oracle.contains(range(200_000, 400_000), progress=Interrupter)
    assert oracle.contains(range(399_992, 400_000)).tolist() == [True, False, False, False] * 2


def test_threads():
    graph, parts = sl.radius_graph(X, 0.3), np.split(np.arange(2400), 24)
    oracle, members = sl.MISOracle(graph, rng=0), sl.greedy_mis(graph, rng=0)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(answer, range(12))) == [answer(seed) for seed in range(12)]
        found = np.concatenate(list(pool.map(oracle.contains, parts)))
    assert np.array_equal(found, np.isin(range(2400), members))


@pytest.mark.parametrize(
    "method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
@pytest.mark.slow
def test_child_processes(method):
    expected, oracle = [answer(0), answer(1)], sl.MISOracle(sl.radius_graph(X, 0.3), rng=0)
    found = oracle.contains(range(50))
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map_async(answer, [0, 1]).get(120) == expected
        assert np.array_equal(pool.apply_async(oracle.contains, [range(50)]).get(120), found)


@pytest.mark.slow
def test_two_functions_of_one_name():
    def made(step):
        @numba.njit
        def adjacent(i, j):
            return i // step == j // step

        return adjacent

    assert [len(sl.greedy_mis(sl.implicit_graph(60, made(step)))) for step in (2, 3)] == [30, 20]


@pytest.mark.slow
def test_a_compiled_function_may_allocate_and_raise():
    @numba.njit("f8(f8[:], f8[:])")
    def metric(a, b):
        if a[0] + b[0] > 150:
            raise OverflowError("mine")
        return (a - b)[0] ** 2

    assert len(sl.greedy_mis(sl.radius_graph(np.arange(50.0), 1, metric), order=range(50))) == 25
    with pytest.raises(OverflowError, match="mine"):
        sl.greedy_mis(sl.radius_graph(np.arange(100.0), 1, metric))


@pytest.mark.slow
def test_more_than_2_to_the_31_queries():
    result = sl.estimate_mis(
        sl.radius_graph(np.random.default_rng(0).random((2_000_000, 4)), 0), eps=0.002, rng=0
    )
    assert result.queries > 2**31 and result.lower <= 2_000_000 == result.upper


@pytest.mark.slow
def test_more_than_2_to_the_31_elements():
    """Pages of zeros that are only read take no memory."""
    rows = np.zeros((2**21 + 100, 1024), np.uint8)
    rows[-2:] = 200
    order = np.arange(len(rows))
    assert sl.greedy_mis(sl.radius_graph(rows, 1), order=order).tolist() == [0, len(rows) - 2]
    n = 47_000
    matrix = np.zeros((n, n), bool)
    matrix[-1, -2] = matrix[-2, -1] = True
    oracle = sl.MISOracle(matrix, order=range(n))
    assert oracle.contains([n - 2, n - 1]).tolist() == [True, False]
