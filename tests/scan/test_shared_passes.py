"""Many radii share the passes over stored rows."""

import numpy as np
import pytest

import sublinear as sl
from samples import Slices


def points(n):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(16, 3)))[0]
    return (rng.random((n, 3)) @ basis.T).astype(np.float32), (0.48 / n) ** (1 / 3)


@pytest.mark.parametrize("seed", range(3))
def test_each_answer_of_a_shared_oracle_is_the_greedys(seed):
    from sublinear._mis.engines.choice import EngineMaker
    from sublinear._support.run import Run

    (X, radius), rng = points(4000), np.random.default_rng(seed)
    radii, order = radius * np.sort(rng.uniform(0.5, 5, 6)), rng.permutation(4000)
    with Run() as run:
        (engine,) = EngineMaker(sl.radius_graph(Slices(X), 0), order, 700_000).at_each(radii, run)
        for live in (0b111000, 0b011111, 0b100101):
            some, ranks = engine.narrow(live), np.sort(rng.choice(4000, 300, replace=False))
            some.grow(int(rng.integers(50, 600)), run)
            asked = rng.integers(64, size=300).astype(np.uint32) & live
            some.resolve(ranks, asked, run)
            assert not (some.unknown(ranks) & asked).any()
    for k, r in enumerate(radii):
        member = np.isin(order, sl.greedy_mis(sl.radius_graph(X, r), order=order))
        assert (engine.memo.sure >> k & 1 <= member).all()
        assert (member <= engine.memo.maybe >> k & 1).all()


def test_a_curve_reads_fewer_rows_than_its_radii_apart():
    X, radius = points(50_000)
    radii, together, apart = radius * np.linspace(0.5, 2, 8), Slices(X), Slices(X)
    curve = sl.mis_curve(together, radii, rng=0, memory="8 MB")
    for r, lower, upper in zip(radii, curve.lower, curve.upper, strict=True):
        sl.estimate_mis(sl.radius_graph(apart, r), rng=0, memory="8 MB")
        assert lower <= len(sl.greedy_mis(sl.radius_graph(X, r), order=curve.order)) <= upper
    assert curve.converged.all() and sum(together.read) <= curve.passes * len(X)
    assert sum(together.read) < sum(apart.read) / 2


@pytest.mark.parametrize("size", [300, 25_000])
def test_a_search_reads_few_rows(size):
    X, alone = points(50_000)[0], Slices(points(50_000)[0])
    found = sl.radius_for_size(stored := Slices(X), size, rng=0, memory="8 MB")
    true = len(sl.greedy_mis(sl.radius_graph(X, found.radius), order=found.order))
    assert found.found and found.lower <= true <= found.upper
    sl.estimate_mis(sl.radius_graph(alone, found.radius), rng=0, memory="8 MB")
    assert sum(stored.read) <= min(found.passes * len(X), 5 * sum(alone.read))
