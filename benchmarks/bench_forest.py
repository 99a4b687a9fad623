"""Times estimated and built Steiner forests on points against an exact minimum spanning tree."""

import math
import tracemalloc

import numpy as np
import pytest

import peers
import sublinear as sl
from bench_machine import run_python
from conftest import timed
from families import random_pairs

DEMANDS = "one group", "random pairs"


def plane(m, demand):
    """`m` uniform points in the unit square, and the keyword arguments that give the demand."""
    rng = np.random.default_rng(1)
    X = rng.random((m, 2))
    if demand == "one group":
        return X, {"groups": [np.arange(m)]}
    return X, {"pairs": random_pairs(m, rng)}


def test_estimate_in_64_dimensions(table, sized):
    m = sized(20_000, 200_000)
    X = np.random.default_rng(1).normal(size=(m, 64))
    group = np.arange(m)
    result, seconds = table.time(lambda: sl.estimate_steiner_forest(X, groups=[group], rng=0))
    mst_cost, mst_seconds = timed(lambda: peers.spanning_tree_cost(X))
    error = result.estimate / mst_cost - 1
    assert result.terminal_lower <= mst_cost <= result.upper
    assert abs(error) < 0.1
    work = f"Forest estimate, one group of {m:,} in 64-D (off by {error:+.1%})"
    table.row(work, seconds, peer="quitefastmst", peer_seconds=mst_seconds, goal=100)


@pytest.mark.parametrize("demand", DEMANDS)
def test_estimate_in_the_plane(table, sized, demand):
    X, options = plane(sized(200_000, 10**6), demand)
    (result, seconds), (mst_cost, mst_seconds) = table.time_interleaved(
        lambda: sl.estimate_steiner_forest(X, **options, rng=0), lambda: peers.spanning_tree_cost(X)
    )
    assert result.terminal_lower <= mst_cost
    assert abs(result.estimate / mst_cost - 1) < 0.1
    work = f"Forest estimate, {len(X):,} in 2-D, {demand}"
    table.row(work, seconds, peer="quitefastmst", peer_seconds=mst_seconds, goal=4)


@pytest.mark.parametrize("demand", DEMANDS)
def test_building_in_the_plane(table, sized, demand):
    X, options = plane(sized(200_000, 10**6), demand)
    (forest, seconds), (mst_cost, mst_seconds) = table.time_interleaved(
        lambda: sl.steiner_forest(X, **options), lambda: peers.spanning_tree_cost(X), rounds=2
    )
    assert forest.cost == pytest.approx(mst_cost, rel=1e-9 if demand == "one group" else 0.01)
    work = f"Built forest, {len(X):,} in 2-D, {demand}"
    table.row(work, seconds, peer="quitefastmst", peer_seconds=mst_seconds, goal=1 / 3)
    times, peaks = zip(*(_time_and_memory(m, demand) for m in (10**4, 10**5)), strict=True)
    table.note(
        f"Building, {demand}, from 10^4 to 10^5: exponent {math.log10(times[1] / times[0]):.2f}, "
        f"and {peaks[0]:.0f} to {peaks[1]:.0f} bytes a terminal"
    )


def _time_and_memory(m, demand):
    """The seconds to build a forest on `m` terminals, and the peak bytes for each terminal."""
    X, options = plane(m, demand)
    sl.steiner_forest(X, **options)  # compiles
    _, seconds = timed(lambda: sl.steiner_forest(X, **options))
    tracemalloc.start()
    sl.steiner_forest(X, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return seconds, peak / m


FIRST_ESTIMATE = """
import time, numpy as np, sublinear as sl
X = np.random.default_rng(0).random((20_000, 2))
start = time.perf_counter()
sl.estimate_steiner_forest(X, np.arange(20_000).reshape(-1, 2), rng=0)
print(time.perf_counter() - start)
"""


def test_first_estimate(table, tmp_path):
    options = {"args": (FIRST_ESTIMATE,), "kwargs": {"NUMBA_CACHE_DIR": str(tmp_path)}}
    (seconds,) = table.benchmark.pedantic(run_python, **options, rounds=1)
    table.note(f"The first forest estimate on an empty cache: {float(seconds):.1f} s")
