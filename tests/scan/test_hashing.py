"""Sketches and joins against naive versions, and computed miss probabilities against counts."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import binom

import naive
from dedup.planted import FAMILIES, planted
from sublinear._data.items.source import as_source
from sublinear._scan.hashing.families import families_for, sketches_shape
from sublinear._scan.hashing.joins import LIST_SIZE, Joiner
from sublinear._scan.hashing.parameters import (
    CollisionBound,
    FeasibleParams,
    TableParams,
    feasible_params,
    filter_limit,
    miss_probability,
)
from sublinear._scan.hashing.planning import TablePlan, Work
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.hashing import sketches
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.truncated_lists import MEMBER, UNDECIDED, greedy_on_truncated_lists

NO_LIMIT = 999  # more bits than the sketches that it is used on have


def families(X, radius, metric):
    source = as_source(X, metric)
    return families_for(source, radius, sample=frozen(np.arange(min(source.n, 200))), run=Run(1))


def sketch_bits(family, n, words, seed=0):
    """The sketches of the first `n` items, as one row of bits for each."""
    out = np.empty(sketches_shape(words, n), np.uint64)
    with Run() as run:
        family.sketch(np.arange(n), out, np.random.default_rng(seed), run)
    return np.unpackbits(np.hstack(out).view(np.uint8), axis=1, bitorder="little")


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_random_projections_match_plain_products(metric, form):
    X = np.random.default_rng(1).normal(size=(101, 19)) * np.geomspace(1, 30, 101)[:, None] ** 3
    for family in families(form(X), 0.1 if metric == "cosine" else 500, metric):
        rng = np.random.default_rng(0)
        transform = family.transform
        shape = (4, 20, 64) if form is np.asarray else (1, 20, 256)
        directions = np.hstack(rng.standard_normal(shape, np.float32))[:-1]
        offsets = 0 if family.simhash else rng.random(256, np.float32)
        points = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
        points = (points - transform.centre) * transform.scale
        norms = np.linalg.norm(points, axis=1, keepdims=True)
        points /= np.maximum(norms / transform.ball_radius, 1)
        expected = np.floor(points @ directions + offsets) % 2
        assert np.mean(sketch_bits(family, n=101, words=4) != expected) < 1e-3


def test_the_inner_rows_are_those_nearest_to_the_centre():
    X = 9 + np.random.default_rng(0).normal(size=(7000, 40))
    with_inner = [family for family in families(X, 1.0, "euclidean") if family.inner]
    assert len(with_inner) == 2
    for family in with_inner:
        norms = np.linalg.norm(X - family.transform.centre, axis=1)
        mask = family.inner.mask
        assert norms[mask].max() < norms[~mask].min()
        outer_angle = np.arcsin(1 / norms[~mask].min())
        inner_angle = 2 * np.arcsin(0.5 / norms.min())
        for bound, angle in (family.bound, outer_angle), (family.inner.bound, inner_angle):
            assert angle / np.pi <= bound.probability < angle / np.pi + 1e-3


def hash_functions(n_functions):
    """The seeds of the functions that MinHash draws from seed 0, and the salt of the columns."""
    rng = np.random.default_rng(0)
    seeds = rng.integers(2**32, size=(2, n_functions), dtype=np.uint32)
    return seeds, rng.integers(2**64, dtype=np.uint64)


def column_hashes(n_columns, n_functions=256):
    """Each column's hash values under those functions."""
    seeds, salt = hash_functions(n_functions)
    with np.errstate(over="ignore"):
        keys = sketches.salted_hash(np.arange(n_columns, dtype=np.uint64), salt)[:, None]
        return sketches.hash_column(np.uint32(keys), np.uint32(keys >> np.uint64(32)), *seeds)


def test_minhash_matches_a_plain_loop():
    X = np.random.default_rng(1).random((12, 70)) < 0.1
    X[0] = False
    candidates = families(sparse.csr_array(X), 0.2, "jaccard")
    assert [family.value_bits for family in candidates] == [1, 4]
    for family in candidates:
        n_functions = 256 // family.value_bits
        hash_values = column_hashes(70, n_functions)
        minima = np.array([hash_values[row].min(axis=0, initial=2**32 - 1) for row in X])
        values = sketches.hash_column(minima, np.uint32(0), *hash_functions(n_functions)[0])
        expected = values[:, :, None] >> np.arange(family.value_bits) & 1
        assert np.array_equal(sketch_bits(family, n=12, words=4), expected.reshape(12, 256))


def test_weighted_minhash_picks_the_least_exponential_variate():
    X = np.random.default_rng(1).poisson(0.5, (12, 70)) * 1.5
    hash_values = column_hashes(70)
    with np.errstate(divide="ignore"):
        variates = -np.log(hash_values / 2**32) / X[:, :, None]
    expected = hash_values[variates.argmin(axis=1), np.arange(256)] & 1
    (family,) = families(X, 0.2, "weighted_jaccard")
    assert np.mean(sketch_bits(family, n=12, words=4) != expected) < 1e-3


def test_column_sampling_gives_the_xor_of_each_columns_sketch():
    row = np.random.default_rng(1).integers(3, size=30)
    family = families(np.vstack([row, np.diag(row)]), 0.1, "hamming")[0]
    bits = sketch_bits(family, n=31, words=8)
    assert bits[0].any()
    assert np.array_equal(bits[0], bits[1:].sum(axis=0) % 2)


@pytest.mark.parametrize("value_bits", [1, 4])
def test_the_histogram_of_differing_values(value_bits):
    segments = np.random.default_rng(0).integers(2**64, size=(2, 30, 4), dtype=np.uint64)
    counts = np.zeros(513, np.int64)
    sketches.count_differences(segments, value_bits, counts)
    values = np.unpackbits(np.hstack(segments).view(np.uint8)).reshape(30, -1, value_bits)
    distances = [(a != b).any(axis=1).sum() for a, b in itertools.combinations(values, 2)]
    assert np.array_equal(counts, np.bincount(distances, minlength=513))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_bits_differ_as_often_as_is_proved(name):
    """The pairs are at the radius, so the bound is nearly reached, and values are independent."""
    X, radius, metric = planted(name, n_inside=2000, n_outside=0)
    for family in families(X, radius, metric):
        # The probability is over the hash functions, so they are drawn several times.
        bits = np.hstack([sketch_bits(family, 4000, family.sizes[-1], seed) for seed in range(6)])
        bits = bits.reshape(4000 * 6, -1)
        n_differing = (bits[: 2000 * 6] != bits[2000 * 6 :]).sum(axis=1)
        probability, max_bits, value_bits = family.bound
        if probability is None:
            assert (n_differing == max_bits).all()
            continue
        fraction = n_differing.mean() / bits.shape[1]
        # Two bits of one value both differ with probability `fraction / 2`.
        covariance = fraction / 2 - fraction**2
        variance = bits.shape[1] * (fraction * (1 - fraction) + (value_bits - 1) * covariance)
        assert fraction <= 1.03 * probability
        if not (getattr(family, "simhash", False) and family.transform.centre.any()):
            # About the centre, the angle of a pair varies with its norms.
            assert fraction >= 0.9 * probability
            assert 0.6 < n_differing.var() / variance < 1.15


def fixed_plan(family, params, prefix_limit, sketch_limit):
    """A plan with the family's shortest sketch and one setting of the tables."""
    return TablePlan(
        family=family,
        words=family.sizes[0],
        feasible=FeasibleParams(prefix_limit, sketch_limit, table_params=(params,)),
        collision_rates=np.zeros(1),
        verify_ns=np.zeros(1),
    )


def self_join(
    source, radius, plan, *, seed=0, is_query=True, start=0, db_end=2**29, n_neighbours=LIST_SIZE
):
    """The neighbour lists after a join of all items with all earlier items."""
    n = source.n
    entries = 2 * np.arange(n, dtype=np.uint32) + is_query
    with Run() as run:
        rng = np.random.default_rng(seed)
        joiner = Joiner.of_items(source.rows, radius, frozen(np.arange(n)), plan, rng, run)
        work = Work(entries=n, query_points=n, pairs=0)
        start = np.broadcast_to(start, n)[entries[entries & 1 != 0] >> 1]
        joiner.join(entries, start, db_end=db_end, n_neighbours=n_neighbours, work=work, run=run)
    return joiner.lists


@pytest.mark.parametrize("key_bits", [0, 6, 12, 32])
@pytest.mark.parametrize("width", [64, 128, 256])
def test_a_join_lists_the_earliest_neighbours(width, key_bits):
    rng = np.random.default_rng(width)
    n = 1500
    centres = rng.random((40, width)) < 0.5
    bits = centres[np.minimum(rng.geometric(0.1, n), 39)]
    X = np.packbits(bits ^ (rng.random((n, width)) < 1.5 / width), axis=1)
    source = as_source(X, "bit_hamming")
    (family,) = families(X, 1, "bit_hamming")
    plan = fixed_plan(family, TableParams(key_bits, rounds=5), prefix_limit=1, sketch_limit=1)
    adjacent = naive.distances(X, "bit_hamming") <= 1
    is_query = rng.random(n) < 0.4
    start = rng.integers(n // 3, size=n)
    for db_end, k in (n, LIST_SIZE), (n // 2, 1):
        lists = self_join(
            source, 1, plan, is_query=is_query, start=start, db_end=db_end, n_neighbours=k
        )
        for v in np.flatnonzero(is_query):
            expected = [u for u in np.flatnonzero(adjacent[v, : min(v, db_end)]) if u >= start[v]]
            assert lists[v, :k].tolist() == (expected + [v] * k)[:k]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_pairs_are_missed_as_often_as_is_computed(name):
    """By the tables alone, and by each filter alone, at a miss probability large enough to count.

    All pairs of one join use the same hash functions, so it takes many seeds.
    """
    X, radius, metric = planted(name, n_inside=300, n_outside=0)
    source = as_source(X, metric)
    family = families(X, radius, metric)[0]
    words = family.sizes[0]
    bound = family.bound
    params = min(
        (TableParams(bits, rounds * words) for rounds in range(1, 9) for bits in (32, 21, 16, 12)),
        key=lambda params: abs(miss_probability(params, words, bound) - 0.15),
    )
    tables_only = fixed_plan(family, params, prefix_limit=NO_LIMIT, sketch_limit=NO_LIMIT)
    trials = [(tables_only, miss_probability(params, words, bound))]
    if bound.probability is not None:
        limit = filter_limit(256, bound, alpha=0.15)
        tail = binom.sf(limit, 256, bound.probability)
        one_bucket = TableParams(key_bits=0, rounds=1)
        trials += [
            (fixed_plan(family, one_bucket, prefix_limit=limit, sketch_limit=NO_LIMIT), tail),
            (fixed_plan(family, one_bucket, prefix_limit=limit + 20, sketch_limit=limit), tail),
        ]
        assert 0.05 < tail <= 0.15
    # For 192 bits, the bound assumes the worst split of the differing bits among three words.
    min_ratio = 0.3 if name == "192 bits" else 0.7
    for plan, computed in trials:
        found = [self_join(source, radius, plan, seed=seed)[300:, 0] for seed in range(100)]
        miss_rate = np.mean(np.array(found) != np.arange(300))
        assert min_ratio * computed < miss_rate <= 1.15 * computed


@pytest.mark.slow
def test_minhash_values_of_four_bits_miss_pairs_as_often_as_is_computed():
    X, radius, metric = planted("sparse_jaccard", n_inside=300, n_outside=0)
    source = as_source(X, metric)
    _, family = families(X, radius, metric)
    bound = family.bound
    rng = np.random.default_rng(0)
    n_differing_bits = rng.binomial(4 * rng.binomial(64, radius, 10**6), 0.5)
    limit = filter_limit(256, bound, alpha=0.15)
    tail = np.mean(n_differing_bits > limit)
    assert tail <= 0.15 < np.mean(n_differing_bits >= limit)
    trials = [(fixed_plan(family, TableParams(0, 1), limit, NO_LIMIT), tail)]
    for params in TableParams(16, 1), TableParams(20, 2), TableParams(32, 7):
        computed = miss_probability(params, 4, bound)
        trials.append((fixed_plan(family, params, NO_LIMIT, NO_LIMIT), computed))
    for plan, computed in trials:
        found = [self_join(source, radius, plan, seed=seed)[300:, 0] for seed in range(100)]
        assert np.mean(np.array(found) != np.arange(300)) == pytest.approx(computed, rel=0.1)


def test_the_worst_split_of_the_differing_bits_between_two_words_is_found():
    def miss(key_bits, rounds, words, max_bits):
        bound = CollisionBound(probability=None, max_bits=max_bits)
        return miss_probability(TableParams(key_bits, rounds), words, bound)

    for key_bits, rounds, n_bits in (21, 3, 9), (12, 2, 9), (16, 5, 11):
        worst = max(
            miss(key_bits, (rounds + 1) // 2, words=1, max_bits=k)
            * miss(key_bits, rounds // 2, words=1, max_bits=n_bits - k)
            for k in range(n_bits + 1)
        )
        assert miss(key_bits, rounds, words=2, max_bits=n_bits) == pytest.approx(worst)
    assert miss(key_bits=12, rounds=1, words=1, max_bits=4) == 0


@pytest.mark.parametrize("alpha", [0.1, 1e-12])
def test_filters_and_tables_together_stay_within_alpha(alpha):
    bound = CollisionBound(probability=0.1)
    prefix_limit, sketch_limit, table_params = feasible_params(8, bound, alpha)
    filters_miss = binom.sf(prefix_limit, 256, 0.1) + binom.sf(sketch_limit, 512, 0.1)
    tables_miss = max(miss_probability(params, 8, bound) for params in table_params)
    assert alpha / 20 < filters_miss + tables_miss <= alpha


def test_the_greedy_on_truncated_lists_equals_the_plain_greedy():
    n = 300
    adjacent = np.tril(np.random.default_rng(0).random((n, n)) < 0.02, -1)
    members = naive.greedy(adjacent, range(n))
    lists = np.empty((n, 2), np.int32)
    memo = Memo(maybe=np.ones(n, np.uint32), sure=np.zeros(n, np.uint32))
    found = np.empty(n, np.int32)
    undecided = np.arange(n, dtype=np.uint32)
    while len(undecided):
        for v in undecided:
            lists[v] = [*np.flatnonzero(adjacent[v] & (memo.maybe != 0)), v, v][:2]
        outcomes = np.empty(len(undecided), np.int32)
        greedy_on_truncated_lists(undecided, 0, lists, memo, outcomes)
        found[undecided] = outcomes
        assert (outcomes == UNDECIDED).any() or len(undecided) < n
        undecided = undecided[outcomes == UNDECIDED]
    assert np.array_equal(np.flatnonzero(memo.sure), members)
    witnesses = [next((u for u in members if adjacent[v, u]), MEMBER) for v in range(n)]
    assert found.tolist() == witnesses
