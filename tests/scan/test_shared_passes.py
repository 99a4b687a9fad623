"""One pass over stored rows serves many radii."""

import numpy as np
import pytest

import sublinear as sl
from samples import Slices
from sublinear._mis.engines.choice import make_engines, open_graph
from sublinear._support.run import Run


def points(n):
    """A unit cube rotated into 16 dimensions, and a radius that gives a mean degree near 2."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(16, 3)))[0]
    return (rng.random((n, 3)) @ basis.T).astype(np.float32), (0.48 / n) ** (1 / 3)


@pytest.mark.parametrize("seed", range(3))
def test_engines_that_share_a_memo_agree_with_the_greedy(seed):
    X, radius = points(4000)
    rng = np.random.default_rng(seed)
    radii = radius * np.sort(rng.uniform(0.5, 5, 6))
    order = rng.permutation(4000)
    with Run() as run:
        data = open_graph(sl.radius_graph(Slices(X), 0), order, 700_000, run)
        (engine,) = make_engines(data, order, radii, run)
        assert engine.traits.streamed
        for radius_mask in (0b111000, 0b011111, 0b100101):
            narrowed = engine.narrow(radius_mask)
            ranks = np.sort(rng.choice(4000, 300, replace=False))
            narrowed.grow(int(rng.integers(50, 600)), run)
            asked = rng.integers(64, size=300).astype(np.uint32) & radius_mask
            narrowed.resolve(ranks, asked, run)
            assert not (narrowed.unknown(ranks) & asked).any()
    for k, r in enumerate(radii):
        is_member = np.isin(order, sl.greedy_mis(sl.radius_graph(X, r), order=order))
        assert (((engine.memo.sure[:] >> k) & 1) <= is_member).all()
        assert (is_member <= ((engine.memo.maybe[:] >> k) & 1)).all()


@pytest.mark.slow
def test_a_curve_reads_fewer_rows_than_separate_estimates():
    X, radius = points(50_000)
    radii = radius * np.linspace(0.5, 2, 8)
    for_curve = Slices(X)
    for_estimates = Slices(X)
    curve = sl.mis_curve(for_curve, radii, rng=0, memory="8 MB")
    for r, lower, upper in zip(radii, curve.lower, curve.upper, strict=True):
        sl.estimate_mis(sl.radius_graph(for_estimates, r), rng=0, memory="8 MB")
        assert lower <= len(sl.greedy_mis(sl.radius_graph(X, r), order=curve.order)) <= upper
    assert curve.converged.all()
    assert sum(for_curve.read) <= curve.passes * len(X)
    assert sum(for_curve.read) < sum(for_estimates.read) / 2


@pytest.mark.parametrize("size", [300, 25_000])
def test_a_radius_search_reads_no_more_than_five_estimates(size):
    X, _ = points(50_000)
    for_search = Slices(X)
    for_estimate = Slices(X)
    result = sl.radius_for_size(for_search, size, rng=0, memory="8 MB")
    true_size = len(sl.greedy_mis(sl.radius_graph(X, result.radius), order=result.order))
    assert result.found
    assert result.lower <= true_size <= result.upper
    sl.estimate_mis(sl.radius_graph(for_estimate, result.radius), rng=0, memory="8 MB")
    assert sum(for_search.read) <= min(result.passes * len(X), 5 * sum(for_estimate.read))
