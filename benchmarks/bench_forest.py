"""The forest estimate for one group, beside an exact spanning tree."""

import numpy as np
import pytest

import peers
import sublinear as sl
from conftest import timed


@pytest.mark.parametrize(
    ("dims", "quick", "full", "target"), [(64, 20_000, 200_000, 100), (2, 200_000, 10**6, 1)]
)
def test_one_group(table, sized, dims, quick, full, target):
    m, rng = sized(quick, full), np.random.default_rng(1)
    X = rng.normal(size=(m, dims)) if dims > 2 else rng.random((m, dims))
    group = np.arange(m)
    result, seconds = table.ours(lambda: sl.estimate_steiner_forest(X, groups=[group], rng=0))
    cost, exact = timed(lambda: peers.spanning_tree_cost(X))
    assert result.lower <= cost <= result.upper and abs(result.estimate / cost - 1) < 0.2
    work = (
        f"Forest estimate, {m:,} terminals in {dims}-D (off by {result.estimate / cost - 1:+.1%})"
    )
    table.row(work, seconds, "quitefastmst", exact, target)
