"""A tiny `eps` or `delta` is quick, or is refused with its limit."""

import re

import numpy as np
import pytest

import sublinear as sl
from sublinear._forest import calls

X = np.random.default_rng(0).random((20, 4))
PAIRS = np.arange(20).reshape(-1, 2)


@pytest.mark.parametrize(
    "options", [{"eps": 1e-9}, {"eps": 5e-324}, {"eps": 1e-3, "max_queries": 10**15}]
)
def test_sampling_refuses_a_tiny_eps_and_names_one_that_it_takes(options):
    with pytest.raises(ValueError, match=r"at least eps=0\.0064, or build=True"):
        sl.estimate_steiner_forest(X, PAIRS, build=False, **options)


@pytest.mark.parametrize("delta", [0.01, 1e-100])
def test_the_least_eps_is_accepted(delta):
    with pytest.raises(ValueError) as error:
        sl.estimate_steiner_forest(X, PAIRS, build=False, eps=1e-9, delta=delta)
    eps = float(re.search(r"at least eps=([\d.]+)", str(error.value))[1])
    assert sl.estimate_steiner_forest(X, PAIRS, build=False, eps=eps, delta=delta, rng=0).converged


def test_sampling_refuses_a_tiny_delta():
    with pytest.raises(ValueError, match="at least delta=1e-100"):
        sl.estimate_steiner_forest(X, PAIRS, build=False, delta=5e-324)


def test_a_build_or_a_budget_takes_any_eps():
    assert sl.estimate_steiner_forest(X, PAIRS, eps=5e-324, delta=5e-324).built
    result = sl.estimate_steiner_forest(X, PAIRS, eps=5e-324, build=False, max_queries=10**4, rng=0)
    assert result.queries <= 10**4 and not result.converged


def test_a_tiny_eps_on_many_points_in_the_plane_takes_few_queries(monkeypatch):
    points = np.random.default_rng(0).random((10_000, 2))
    options = {"groups": [np.arange(10_000)], "eps": 1e-9, "rng": 0}
    flat = sl.estimate_steiner_forest(points, **options)
    monkeypatch.setattr(calls, "_MAX_TERMINALS_FLAT", 0)
    cells = sl.estimate_steiner_forest(points, **options)
    assert cells.built and cells.levels == flat.levels
    assert cells.queries <= 300 * len(points) < flat.queries


@pytest.mark.parametrize("eps", [0.05, 1e-4, 5e-324])
def test_the_papers_levels_are_exact_at_a_fine_eps(eps):
    fine = sl.paper.level_sum(X, PAIRS, eps=eps, rng=0)
    exact = sl.paper.level_sum(X, PAIRS, eps=None, rng=0)
    assert vars(fine) == vars(exact)
