"""The error probabilities that a call spends add up to at most `delta`.

Intervals are conservative, so counting their misses would not notice twice the promised error. Each
call here spends over half of what it may, so these sums do.
"""

from unittest.mock import Mock

import numpy as np
import pytest

import families
import sublinear as sl
from samples import flat_cube
from sublinear._forest import area
from sublinear._mis import planning, sequential
from sublinear._mis.estimator import Estimator, within

DELTA = 0.02


def spy(monkeypatch, module, name):
    """The list of the calls that will be made to `module.name`."""
    mock = Mock(wraps=getattr(module, name))
    monkeypatch.setattr(module, name, mock)
    return mock.call_args_list


@pytest.fixture
def estimators(monkeypatch):
    """For each run of an estimator, its `delta` times the number of its radii."""
    spent = []
    sizes = Estimator.sizes

    def recording(self, engine, goals):
        spent.append(self.delta * len(goals))
        return sizes(self, engine, goals)

    monkeypatch.setattr(Estimator, "sizes", recording)
    return spent


@pytest.mark.parametrize("looks_only", [False, True])
@pytest.mark.parametrize("p", [0.05, 0.5, 0.9])
def test_the_tests_of_one_fraction_in_a_confidence_sequence(p, looks_only, monkeypatch):
    """The bounds are wrong only if a test of the true fraction rejects it, at any sample size."""
    sides = [
        spy(monkeypatch, sequential, f"{side}_confidence_bound") for side in ("lower", "upper")
    ]
    bounds = sequential.SequentialBounds(0, 10**6, within(0.1), DELTA, 3000, looks_only)
    for n_draws in np.unique(np.geomspace(1, 10**7, 1000).astype(int)).tolist():
        bounds._latest_look(n_draws, lambda k: p * k, lambda k: p * k)
    for direction, hits in [] if looks_only else [(1, lambda k: 0), (-1, lambda k: k)]:
        bounds._tighten(p, direction, 10**7, hits)  # no test rejects, so it stays in the cell of p
    spent = sum(alpha for calls in sides for _, _, alpha in {call.args for call in calls})
    assert 0.85 * DELTA < spent <= DELTA


@pytest.mark.parametrize("max_queries", [None, 2 * 10**6])
def test_the_samples_of_an_estimate(max_queries, monkeypatch):
    samples = spy(monkeypatch, planning, "SequentialBounds")
    X = flat_cube(60_000, np.random.default_rng(0))
    options = {"delta": DELTA, "rng": 0, "max_queries": max_queries}
    for estimate in (
        lambda: sl.estimate_mis(sl.radius_graph(X, 0.02), **options),
        lambda: sl.estimate_duplicates(X, 0.02, eps=0.3, keep="random", **options),
        lambda: sl.mis_curve(X, [0.02], keep="random", **options),
    ):
        samples.clear()
        estimate()
        assert DELTA / 2 < sum(call.kwargs["alpha"] for call in samples) <= DELTA


def test_the_rounds_of_a_radius_search(estimators):
    """The size jumps past the target, so the search takes many rounds."""
    with pytest.warns(UserWarning, match="jumps"):
        sl.radius_for_size(np.arange(3000), 2200, delta=DELTA, rng=0)
    assert DELTA / 2 < sum(estimators) <= DELTA


def test_the_bounds_of_a_forest(estimators, monkeypatch):
    """On a sphere, each bound that is computed is another one. No split is made, to keep it so."""
    bounds = spy(monkeypatch, area, "_least_fraction")
    monkeypatch.setattr(area.Splitter, "split", lambda self, caps: None)
    places = np.random.default_rng(0).uniform(10, 50, (20_000, 2))
    pairs = families.paired_halves(len(places))
    sl.estimate_steiner_forest(places, pairs, metric="great_circle", delta=DELTA, rng=0)
    of_samples = sum(call.args[2] for call in bounds)
    of_split = bounds[0].args[2]  # its one bound would get as much as any other
    assert DELTA / 4 < of_samples + of_split <= DELTA / 2 * (1 + 1e-9)
    assert DELTA / 8 < sum(estimators) <= DELTA / 2 * (1 + 1e-9)
