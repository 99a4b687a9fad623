"""Times input validation: its warning checks against a whole call, and converting a large graph."""

import numpy as np
import pytest
from scipy import sparse

import sublinear as sl
from sublinear._data.items.rows import warn_if_rows_are_suspicious
from sublinear._data.items.source import as_source, warn_if_sets_are_empty
from sublinear._data.networks.network import as_network
from sublinear._input.radius import warn_if_radius_is_suspicious

N = 10**6


@pytest.fixture(scope="module")
def bits():
    return np.random.default_rng(0).integers(2, size=(N, 64), dtype=np.uint8)


@pytest.mark.benchmark(group="sets")
def test_whole_call(benchmark, bits):
    result = benchmark(lambda: sl.estimate_mis(sl.radius_graph(bits, 0.5, "jaccard"), rng=0))
    assert result.converged


@pytest.mark.benchmark(group="sets")
def test_its_warnings(benchmark, bits, recwarn):
    source = as_source(bits, "jaccard")

    def check():
        warn_if_rows_are_suspicious([bits], source.metric, name="X")
        warn_if_sets_are_empty(source.rows, source.metric)
        warn_if_radius_is_suspicious(source, np.array([0.5]))

    benchmark(check)
    assert not recwarn


def test_converting_a_graph(benchmark):
    rng = np.random.default_rng(0)
    tails, heads = rng.integers(N, size=(2, 5 * N))
    matrix = sparse.csr_array((rng.random(5 * N), (tails, heads)), (N, N))
    assert benchmark.pedantic(as_network, (matrix,), rounds=3, warmup_rounds=1).n == N
