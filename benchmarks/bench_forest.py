"""Estimated and built forests on points, beside an exact spanning tree."""

import math
import tracemalloc

import numpy as np
import pytest

import peers
import sublinear as sl
from conftest import timed
from families import random_pairs

DEMANDS = "one group", "random pairs"


def plane(m, demand):
    """Uniform points, and the arguments that state the demand."""
    rng = np.random.default_rng(1)
    X = rng.random((m, 2))
    return X, {"groups": [np.arange(m)]} if demand == "one group" else {
        "pairs": random_pairs(m, rng)
    }


def test_estimate_in_64_dimensions(table, sized):
    m = sized(20_000, 200_000)
    X, group = np.random.default_rng(1).normal(size=(m, 64)), np.arange(m)
    result, seconds = table.ours(lambda: sl.estimate_steiner_forest(X, groups=[group], rng=0))
    cost, exact = timed(lambda: peers.spanning_tree_cost(X))
    assert result.terminal_lower <= cost <= result.upper and abs(result.estimate / cost - 1) < 0.1
    work = f"Forest estimate, one group of {m:,} in 64-D (off by {result.estimate / cost - 1:+.1%})"
    table.row(work, seconds, "quitefastmst", exact, 100)


@pytest.mark.parametrize("demand", DEMANDS)
def test_estimate_in_the_plane(table, sized, demand):
    X, options = plane(sized(200_000, 10**6), demand)
    (result, seconds), (cost, exact) = table.in_turn(
        lambda: sl.estimate_steiner_forest(X, **options, rng=0), lambda: peers.spanning_tree_cost(X)
    )
    assert result.terminal_lower <= cost and abs(result.estimate / cost - 1) < 0.1
    table.row(f"Forest estimate, {len(X):,} in 2-D, {demand}", seconds, "quitefastmst", exact, 4)


@pytest.mark.parametrize("demand", DEMANDS)
def test_building_in_the_plane(table, sized, demand):
    X, options = plane(sized(200_000, 10**6), demand)
    (forest, seconds), (cost, exact) = table.in_turn(
        lambda: sl.steiner_forest(X, **options), lambda: peers.spanning_tree_cost(X), rounds=2
    )
    assert forest.cost == pytest.approx(cost, rel=1e-9 if demand == "one group" else 0.01)
    table.row(f"Built forest, {len(X):,} in 2-D, {demand}", seconds, "quitefastmst", exact, 0.1)
    times, peaks = zip(*(_time_and_memory(m, demand) for m in (10**4, 10**5)), strict=True)
    table.note(
        f"Building, {demand}, from 10^4 to 10^5: exponent {math.log10(times[1] / times[0]):.2f}, "
        f"and {peaks[0]:.0f} to {peaks[1]:.0f} bytes a terminal"
    )


def _time_and_memory(m, demand):
    X, options = plane(m, demand)
    seconds = timed(lambda: sl.steiner_forest(X, **options))[1]
    tracemalloc.start()
    sl.steiner_forest(X, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / m
