"""The compiled shuffle gives NumPy's very permutation, so that a seed keeps its order."""

import numpy as np
import pytest

import sublinear as sl
from sublinear._support import permutations
from sublinear._support.run import Run

BIT_GENERATORS = [np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox]


@pytest.fixture
def shuffled_sizes(monkeypatch):
    """Use the kernel at any size, and list the sizes that it shuffles."""
    sizes = []
    shuffled_range = permutations._shuffled_range
    monkeypatch.setattr(permutations, "_MIN_TO_COMPILE", 0)
    monkeypatch.setattr(
        permutations, "_shuffled_range", lambda n, rng: sizes.append(n) or shuffled_range(n, rng)
    )
    return sizes


@pytest.mark.parametrize("bit_generator", [*BIT_GENERATORS, np.random.SFC64])
def test_the_order_and_the_state_are_those_of_numpy(bit_generator, shuffled_sizes):
    """Both generators are used again and again, so some calls start on half of a 64-bit draw."""
    ours = np.random.Generator(bit_generator(1))
    theirs = np.random.Generator(bit_generator(1))
    for n in 0, 1, 1024, 1025, 2047, 2048, 2049, 2**16 + 1, 300_001:
        assert np.array_equal(permutations.permutation(n, ours), theirs.permutation(n))
        assert shuffled_sizes[-1] == n
        np.testing.assert_equal(ours.bit_generator.state, theirs.bit_generator.state)


def test_numpy_shuffles_where_the_kernel_would_differ(shuffled_sizes, monkeypatch):
    class Reversing(np.random.Generator):
        def permutation(self, n):
            return np.arange(n)[::-1]

    assert permutations.permutation(3, Reversing(np.random.PCG64(0))).tolist() == [2, 1, 0]
    monkeypatch.setattr(permutations, "_draws", lambda count, rng: np.zeros(count, np.uint32))
    order = permutations.permutation(9000, np.random.default_rng(0))
    assert np.array_equal(order, np.random.default_rng(0).permutation(9000))
    assert 9000 not in shuffled_sizes


def test_a_seed_keeps_its_order_in_the_public_calls(shuffled_sizes):
    X = np.arange(5000.0)
    order = np.random.default_rng(3).permutation(5000)
    assert np.array_equal(sl.greedy_mis(sl.radius_graph(X, 0.5), rng=3), order)
    assert sl.deduplicate(X, 5000, keep="random", rng=3).kept == order[0]
    assert shuffled_sizes.count(5000) == 2


@pytest.mark.parametrize("n_ranks", [0, 700_000, 1_000_000])
def test_ranks_by_item_invert_the_order(n_ranks):
    order = np.random.default_rng(0).permutation(1_000_000)[:n_ranks]
    expected = np.full(1_000_000, -1)
    expected[order] = np.arange(n_ranks)
    with Run(workers=2) as run:
        assert np.array_equal(permutations.ranks_by_item(order, 1_000_000, run), expected)
