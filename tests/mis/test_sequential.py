"""The bounds of a growing sample hold under any rule for stopping, and need few draws."""

import numpy as np
import pytest

import naive
import sublinear as sl
from samples import flat_cube
from sublinear._mis.estimator import within
from sublinear._mis.sequential import SequentialBounds
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound

REST = 10**6


@pytest.mark.slow
@pytest.mark.parametrize(("share", "expected"), [(0.1, 300), (0.5, 60), (0.5, 300), (0.97, 40)])
def test_stopping_at_the_first_miss_gains_nothing(share, expected):
    """An adversary looks after every few draws, and stops as soon as the bounds are wrong."""
    rng, runs, misses = np.random.default_rng(0), 400, 0
    bounds = SequentialBounds(0, REST, within(0.4), 0.2, expected)
    for _ in range(runs):
        hits = np.append(0, np.cumsum(rng.random(1500) < share)).__getitem__
        looks = (bounds.after(int(k), hits, hits) for k in np.geomspace(1, 1500, 60))
        misses += not all(lower <= share * REST <= upper for lower, upper in looks)
    assert 0 < misses <= naive.most_misses(runs, 0.2)


def best_fixed_size(share, eps=0.1, delta=0.01):
    def width(draws):
        return upper_confidence_bound(
            *(args := (share * draws, draws, delta / 2))
        ) / lower_confidence_bound(*args)

    return next(draws for draws in range(10, 10**5, 5) if width(draws) <= 1 + eps)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.012, 0.018, 0.024])
def test_few_more_samples_than_the_best_fixed_size(radius):
    graph = sl.radius_graph(flat_cube(100_000, np.random.default_rng(0)), radius)
    results = [sl.estimate_mis(graph, rng=seed) for seed in range(12)]
    share = np.mean([result.estimate for result in results]) / graph.n
    assert np.mean([result.samples for result in results]) <= 1.4 * best_fixed_size(share)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [1, 4])
@pytest.mark.parametrize("removed", [0.01, 0.04, 0.1])
def test_the_estimate_counts_few_removals_fairly(removed, dims):
    n, rng = 20_000 if dims > 1 else 100_000, np.random.default_rng(0)
    X = np.pad(rng.random((n, 1)), ((0, 0), (0, dims - 1)))
    radii, order = np.array([1, 1.2]) * removed / n, rng.permutation(n)
    truth = [n - len(sl.greedy_mis(sl.radius_graph(X, r), order=order)) for r in radii]
    graph, seeds = sl.radius_graph(X, radii[0]), range(round(3 / removed))
    alone = [sl.estimate_mis(graph, order=order, rng=seed, workers=1) for seed in seeds]
    curves = [sl.mis_curve(X, radii, order=order, rng=seed, workers=1) for seed in seeds]
    assert alone[0].samples and not curves[0].exact.any()
    assert n - np.mean([one.estimate for one in alone]) == pytest.approx(truth[0], rel=0.1)
    assert n - np.mean([one.estimate for one in curves], axis=0) == pytest.approx(truth, rel=0.1)
