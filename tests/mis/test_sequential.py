"""The bounds of a growing sample hold under any rule for stopping, and need few draws."""

import numpy as np
import pytest

import naive
import sublinear as sl
from samples import flat_cube
from sublinear._mis.estimator import within
from sublinear._mis.sequential import (
    SequentialBounds,
    lower_confidence_bound,
    upper_confidence_bound,
)

N_REST = 10**6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fraction", "n_expected"), [(0.1, 300), (0.5, 60), (0.5, 300), (0.97, 40)]
)
def test_the_bounds_hold_even_if_sampling_stops_at_the_first_miss(fraction, n_expected):
    """An adversary looks after every few draws, and stops as soon as the bounds are wrong."""
    rng = np.random.default_rng(0)
    runs = 400
    misses = 0
    bounds = SequentialBounds(
        n_members=0, n_rest=N_REST, goal=within(0.4), alpha=0.2, expected_draws=n_expected
    )
    for _ in range(runs):
        hits_so_far = np.append(0, np.cumsum(rng.random(1500) < fraction))
        hits = hits_so_far.__getitem__
        looks = (bounds.after(int(k), hits, hits) for k in np.geomspace(1, 1500, 60))
        misses += not all(lower <= fraction * N_REST <= upper for lower, upper in looks)
    assert 0 < misses <= naive.max_misses(runs, 0.2)


def best_fixed_size(fraction, eps=0.1, delta=0.01):
    """The smallest fixed sample size whose interval is narrow enough, if `fraction` is known."""

    def width(draws):
        lower = lower_confidence_bound(fraction * draws, draws, delta / 2)
        upper = upper_confidence_bound(fraction * draws, draws, delta / 2)
        return upper / lower

    return next(draws for draws in range(10, 10**5, 5) if width(draws) <= 1 + eps)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.012, 0.018, 0.024])
def test_few_more_samples_than_the_best_fixed_size(radius):
    graph = sl.radius_graph(flat_cube(100_000, np.random.default_rng(0)), radius)
    results = [sl.estimate_mis(graph, rng=seed) for seed in range(12)]
    fraction = np.mean([result.estimate for result in results]) / graph.n
    assert np.mean([result.samples for result in results]) <= 1.4 * best_fixed_size(fraction)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [1, 4])
@pytest.mark.parametrize("removed_fraction", [0.01, 0.04, 0.1])
def test_the_estimate_is_unbiased_when_few_vertices_are_removed(removed_fraction, dims):
    n = 20_000 if dims > 1 else 100_000
    rng = np.random.default_rng(0)
    X = np.pad(rng.random((n, 1)), ((0, 0), (0, dims - 1)))
    radii = np.array([1, 1.2]) * removed_fraction / n
    order = rng.permutation(n)
    n_removed = [n - len(sl.greedy_mis(sl.radius_graph(X, r), order=order)) for r in radii]
    graph = sl.radius_graph(X, radii[0])
    seeds = range(round(3 / removed_fraction))
    results = [sl.estimate_mis(graph, order=order, rng=seed, workers=1) for seed in seeds]
    curves = [sl.mis_curve(X, radii, order=order, rng=seed, workers=1) for seed in seeds]
    assert results[0].samples
    assert not curves[0].exact.any()
    mean_estimate = np.mean([result.estimate for result in results])
    mean_curve = np.mean([curve.estimate for curve in curves], axis=0)
    assert n - mean_estimate == pytest.approx(n_removed[0], rel=0.1)
    assert n - mean_curve == pytest.approx(n_removed, rel=0.1)
