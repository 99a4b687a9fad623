"""Calls stay correct under Ctrl-C, threads, child processes, users' functions and huge sizes."""

import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import samples
import sublinear as sl
from samples import Interrupter, python
from sublinear._support.permutations import random_order
from sublinear._support.run import Run

X = np.random.default_rng(0).random((30_000, 8))


def estimate_repr(seed):
    return repr(sl.estimate_mis(sl.radius_graph(X, 0.3), eps=0.3, rng=seed))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_ctrl_c_stops_the_kernels_and_leaves_no_thread(workers):
    """Each call would take minutes or more, if its kernels did not stop."""
    expected = estimate_repr(0)
    n_threads = threading.active_count()
    points = np.random.default_rng(0).random((3_000_000, 8))
    random_order(len(points), np.random.default_rng(0), Run.nested())  # compiles the shuffle
    for small, huge in [
        (samples.family_graph(2000, samples.EMPTY), samples.family_graph(10**7, samples.EMPTY)),
        (sl.radius_graph(X, 0), sl.radius_graph(points, 0)),
    ]:
        sl.greedy_mis(small)  # compiles, so that the interrupt arrives inside a kernel
        with pytest.raises(KeyboardInterrupt):
            sl.greedy_mis(huge, workers=workers, progress=Interrupter)
        assert threading.active_count() == n_threads
    assert estimate_repr(0) == expected


@pytest.mark.slow
def test_an_interrupted_oracle_stays_correct():
    graph = samples.family_graph(400_000, samples.CLIQUES, 4)
    oracle = sl.MISOracle(graph, order=range(400_000))
    assert oracle.contains(1000)
    with pytest.raises(KeyboardInterrupt):
        oracle.contains(range(200_000, 400_000), progress=Interrupter)
    assert oracle.contains(range(399_992, 400_000)).tolist() == [True, False, False, False] * 2


def test_concurrent_calls_give_the_sequential_results():
    graph = sl.radius_graph(X, 0.3)
    batches = np.split(np.arange(2400), 24)
    oracle = sl.MISOracle(graph, rng=0)
    members = sl.greedy_mis(graph, rng=0)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(estimate_repr, range(12))) == [
            estimate_repr(seed) for seed in range(12)
        ]
        found = np.concatenate(list(pool.map(oracle.contains, batches)))
    assert np.array_equal(found, np.isin(range(2400), members))


@pytest.mark.parametrize(
    "method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
@pytest.mark.slow
def test_child_processes_give_the_same_results(method):
    expected = [estimate_repr(0), estimate_repr(1)]
    oracle = sl.MISOracle(sl.radius_graph(X, 0.3), rng=0)
    found = oracle.contains(range(50))
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map_async(estimate_repr, [0, 1]).get(timeout=120) == expected
        found_in_child = pool.apply_async(oracle.contains, [range(50)]).get(timeout=120)
        assert np.array_equal(found_in_child, found)


@pytest.mark.slow
def test_two_compiled_functions_of_one_name_are_not_confused():
    def cliques_of(size):
        @numba.njit
        def adjacent(i, j):
            return i // size == j // size

        return adjacent

    assert len(sl.greedy_mis(sl.implicit_graph(60, cliques_of(2)))) == 30
    assert len(sl.greedy_mis(sl.implicit_graph(60, cliques_of(3)))) == 20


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
    points = np.random.default_rng(0).random((2_000_000, 4))
    result = sl.estimate_mis(sl.radius_graph(points, 0), eps=0.002, rng=0)
    assert result.queries > 2**31
    assert result.lower <= 2_000_000 == result.upper


@pytest.mark.slow
def test_more_than_2_to_the_31_elements():
    """Pages of zeros that are only read take no memory."""
    rows = np.zeros((2**21 + 100, 1024), np.uint8)
    rows[-2:] = 200
    order = np.arange(len(rows))
    assert sl.greedy_mis(sl.radius_graph(rows, 1), order=order).tolist() == [0, len(rows) - 2]
    n = 47_000
    matrix = np.zeros((n, n), bool)
    matrix[-1, -2] = True
    matrix[-2, -1] = True
    oracle = sl.MISOracle(matrix, order=range(n))
    assert oracle.contains([n - 2, n - 1]).tolist() == [True, False]


def test_a_call_without_the_compiler_names_the_variable():
    code = """
import sublinear as sl
try:
    sl.deduplicate([0.0, 0.5], 1)
except RuntimeError as error:
    print(error)
"""
    assert "NUMBA_DISABLE_JIT" in python(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize("has_started", [True, False])
def test_ctrl_c_at_the_start_of_a_thread_leaves_none(has_started, monkeypatch):
    def interrupt(thread, start=threading.Thread.start):
        if has_started:
            start(thread)
        raise KeyboardInterrupt

    n_threads = threading.active_count()
    monkeypatch.setattr(threading.Thread, "start", interrupt)
    with pytest.raises(KeyboardInterrupt), Run(2) as run:
        run.map(time.sleep, [0.2], long=True)
    assert threading.active_count() == n_threads


def test_the_number_of_workers(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    assert [Run(workers).workers for workers in (None, -1, 5, 10**30)] == [3, 3, 5, 64]
    monkeypatch.delattr("joblib.cpu_count")  # a small call does not ask
    assert sl.deduplicate([0, 1, 5], 2).kept.tolist() == [0, 2]
