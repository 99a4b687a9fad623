"""Rounding never makes a bound on a forest false, or a forest that is not optimal `optimal`."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import naive_forest as naive
import sublinear as sl
from forest.test_primal_dual import instance, pairs_of, solve, weight_matrix
from sublinear._data.networks.network import network_of
from sublinear._forest.bounds import common_unit, reaches_cost, round_up, sum_error


def test_the_common_unit_is_the_largest_power_of_two_that_divides_all():
    rng = np.random.default_rng(0)
    for exponent in -1074, -60, 0, 3, 900:
        values = np.ldexp(rng.integers(2**40, size=40_000).astype(float), exponent + 1)
        values[-1] = np.ldexp(3.0, exponent)
        assert common_unit(values) == np.ldexp(1.0, exponent)
    assert common_unit(np.zeros(3)) == np.inf


def test_the_error_of_a_sum_is_bounded_and_is_zero_for_small_multiples_of_a_unit():
    rng = np.random.default_rng(0)
    for values in rng.random(500), rng.integers(2**40, size=500) / 8, 2.0 ** np.arange(60):
        total = np.cumsum(values)[-1]
        error = abs(Fraction(total) - sum(map(Fraction, values)))
        bound = sum_error(total, len(values), common_unit(values))
        assert error <= bound
        assert (bound == 0) == (error == 0)


def test_a_bound_is_rounded_up_to_a_multiple_of_the_unit():
    assert [round_up(bound, 0.5) for bound in (0, 1.2, 1.5, 1e300)] == [0, 1.5, 1.5, 1e300]


def test_a_gap_is_put_down_to_rounding_only_if_it_could_hide_no_edge():
    assert reaches_cost(0.3, np.array([0.1, 0.2]))
    assert not reaches_cost(0.3 - 1e-14, np.array([0.1, 0.2]))
    assert not reaches_cost(1e15, np.array([1e15, 0.2]))


@pytest.mark.parametrize("unit", [1, 2.0**-1060, 2.0**900])
@pytest.mark.parametrize("bridge", [1e10, 1e13, 1e15, 2.0**52])
def test_a_heavy_bridge_hides_no_gap_on_a_graph(bridge, unit):
    """The weights are whole multiples of the unit, so every sum is exact."""
    for seed in range(25):
        small, groups = instance(seed, "ties", max_nodes=10, max_terminals=5)
        tails = np.append(small.tails, 0)
        heads = np.append(small.heads, small.n)
        weights = np.append(small.weights + 1, bridge) * unit
        network = network_of(small.n + 1, tails, heads, weights)
        pairs = [*pairs_of(groups), (small.n, int(groups.argmax()))]
        _, lengths, lower, _ = solve(network, pairs)
        assert lower <= naive.optimum(weight_matrix(network), pairs) <= lengths.sum() <= 2 * lower


def test_the_optimum_of_five_nodes_with_a_heavy_bridge():
    network = network_of(5, [0, 0, 1, 2, 0], [1, 2, 2, 3, 4], [3, 7, 8, 3, 1e13])
    _, lengths, lower, _ = solve(network, [(4, 1), (4, 2), (4, 3)])
    assert lower == lengths.sum() == 1e13 + 13


@pytest.mark.parametrize("metric", ["manhattan", "precomputed"])
@pytest.mark.parametrize("far", [1e10, 1e13, 1e15])
@pytest.mark.usefixtures("either_builder")
def test_a_far_terminal_hides_no_gap_on_points(far, metric):
    """Manhattan distances between whole numbers are exact. The other points may be junctions."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.integers(20, size=(12, 2)).astype(float)
        X[0] = far, 0
        distances = cdist(X, X, "cityblock")
        pairs = [(0, 1), *rng.integers(1, 7, size=(4, 2))]
        forest = sl.steiner_forest(
            distances if metric == "precomputed" else X, pairs, metric=metric
        )
        optimum = naive.optimum(distances, pairs)
        assert forest.lower <= optimum
        assert forest.terminal_lower <= naive.terminal_optimum(distances, pairs) <= forest.cost
        assert not forest.optimal or forest.cost == optimum
