"""Times input validation: what its checks add to a whole call, and converting a large graph."""

import numpy as np
import pytest
from scipy import sparse

import sublinear as sl
from sublinear._data.networks.network import as_network

N = 10**6


@pytest.fixture(scope="module")
def bits():
    return np.random.default_rng(0).integers(2, size=(N, 64), dtype=np.uint8)


@pytest.mark.benchmark(group="sets")
@pytest.mark.parametrize("check", [True, False])
def test_whole_call(benchmark, bits, check):
    def estimate():
        return sl.estimate_mis(sl.radius_graph(bits, 0.5, "jaccard", check=check), rng=0)

    assert benchmark(estimate).converged


def test_converting_a_graph(benchmark):
    rng = np.random.default_rng(0)
    tails, heads = rng.integers(N, size=(2, 5 * N))
    matrix = sparse.csr_array((rng.random(5 * N), (tails, heads)), (N, N))
    assert benchmark.pedantic(as_network, (matrix,), rounds=3, warmup_rounds=1).n == N
