"""Sketches and joins against their plain twins, and the chances of a miss against counts."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import binom

import naive
from dedup.planted import FAMILIES, planted
from sublinear._data.items.source import as_source
from sublinear._scan.hashing.cost_model import LSHPlan, Work
from sublinear._scan.hashing.families import families_for, shape_of
from sublinear._scan.hashing.joins import LIST, Joiner
from sublinear._scan.hashing.parameters import (
    CollisionBound,
    FeasibleParams,
    TableParams,
    filter_limit,
    menu_for,
    miss_chance,
)
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.hashing import sketches
from sublinear_kernels.mis.oracle import Memo
from sublinear_kernels.mis.truncated_lists import DECIDED, STUCK, greedy_on_truncated_lists


def families(X, radius, metric):
    source = as_source(X, metric)
    return source, families_for(source, radius, frozen(np.arange(min(source.n, 200))))


def bits_of(family, n, words, seed=0):
    """The sketches as one row of bits for each item."""
    out = np.empty(shape_of(words, n), np.uint64)
    with Run() as run:
        family.sketch(np.arange(n), out, np.random.default_rng(seed), run)
    return np.unpackbits(np.hstack(out).view(np.uint8), axis=1, bitorder="little")


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_slabs_match_plain_products(metric, form):
    X = np.random.default_rng(1).normal(size=(101, 19)) * np.geomspace(1, 30, 101)[:, None] ** 3
    for family in families(form(X), 0.1 if metric == "cosine" else 500, metric)[1]:
        rng, frame = np.random.default_rng(0), family.frame
        shape = (4, 20, 64) if form is np.asarray else (1, 20, 256)
        planes = np.hstack(rng.standard_normal(shape, np.float32))[:-1]
        offsets = 0 if family.signs else rng.random(256, np.float32)
        points = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
        points = (points - frame.centre) * frame.gain
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True) / frame.radius, 1)
        assert np.mean(bits_of(family, 101, 4) != np.floor(points @ planes + offsets) % 2) < 1e-3


def test_minhash_matches_a_plain_loop():
    X = np.random.default_rng(1).random((12, 70)) < 0.1
    seeds = np.random.default_rng(0).integers(2**32, size=(2, 256), dtype=np.uint32)
    with np.errstate(over="ignore"):
        mixed = sketches.mix(np.arange(70, dtype=np.uint64))[:, None]
        tickets = sketches.hash_column(np.uint32(mixed), np.uint32(mixed >> np.uint64(32)), *seeds)
    expected = [tickets[row].min(axis=0, initial=2**32 - 1) & 1 for row in X]
    assert np.array_equal(
        bits_of(families(sparse.csr_array(X), 0.2, "jaccard")[1][0], 12, 4), expected
    )


def test_weighted_minhash_matches_plain_clocks():
    X = np.random.default_rng(1).poisson(0.5, (12, 70)) * 1.5
    seeds = np.random.default_rng(0).integers(2**32, size=(2, 256), dtype=np.uint32)
    with np.errstate(over="ignore", divide="ignore"):
        mixed = sketches.mix(np.arange(70, dtype=np.uint64))[:, None]
        tickets = sketches.hash_column(np.uint32(mixed), np.uint32(mixed >> np.uint64(32)), *seeds)
        winners = (-np.log(tickets / 2**32) / X[:, :, None]).argmin(axis=1)
    bits = bits_of(families(X, 0.2, "weighted_jaccard")[1][0], 12, 4)
    assert np.mean(bits != tickets[winners, np.arange(256)] & 1) < 1e-3


def test_parities_are_sums_over_the_columns():
    X = np.random.default_rng(1).integers(3, size=(1, 30))
    family = families(np.vstack([X, np.diag(X[0])]), 0.1, "hamming")[1][0]
    bits = bits_of(family, 31, 8)
    assert bits[0].any() and np.array_equal(bits[0], bits[1:].sum(axis=0) % 2)


def test_differences_are_counted():
    made = np.random.default_rng(0).integers(2**64, size=(2, 30, 4), dtype=np.uint64)
    counts = np.zeros(513, np.int64)
    sketches.count_differences(made, counts)
    apart = [np.bitwise_count(a ^ b).sum() for a, b in itertools.combinations(np.hstack(made), 2)]
    assert np.array_equal(counts, np.bincount(np.array(apart, int), minlength=513))


@pytest.mark.parametrize("name", FAMILIES)
def test_bits_differ_as_often_as_is_proved(name):
    """The pairs are at the radius, so the bound is nearly reached, and the bits are independent."""
    X, radius, metric = planted(name, 2000, 0)
    for family in families(X, radius, metric)[1]:
        bits = bits_of(family, 4000, family.sizes[-1])
        differ, (chance, most) = (bits[:2000] != bits[2000:]).sum(axis=1), family.close
        if chance is None:
            assert (differ == most).all()
            continue
        share = differ.mean() / bits.shape[1]
        assert 0.9 * chance <= share <= 1.03 * chance
        assert 0.6 < differ.var() / (bits.shape[1] * share * (1 - share)) < 1.15


def joined(
    source, radius, family, words, menu, seed=0, asking=True, start=0, bound=2**29, wanted=LIST
):
    """The lists of a join of all with all, by the one scheme of the menu."""
    option, n = LSHPlan(family, words, menu, np.zeros(1), np.zeros(1)), source.n
    entries = 2 * np.arange(n, dtype=np.uint32) + asking
    with Run() as run:
        joiner = Joiner(
            source.rows, radius, frozen(np.arange(n)), option, np.random.default_rng(seed), run
        )
        joiner.start[:] = start
        joiner.join(entries, bound, wanted, Work(n, n, 0), run)
    return joiner.lists


@pytest.mark.parametrize("key_bits", [0, 6, 12, 32])
@pytest.mark.parametrize("width", [64, 128, 256])
def test_a_join_lists_the_earliest_neighbours(width, key_bits):
    rng, n = np.random.default_rng(width), 1500
    bits = (rng.random((40, width)) < 0.5)[np.minimum(rng.geometric(0.1, n), 39)]
    X = np.packbits(bits ^ (rng.random((n, width)) < 1.5 / width), axis=1)
    source, (family,) = families(X, 1, "bit_hamming")
    near, words = naive.distances(X, "bit_hamming") <= 1, width // 64
    menu, asking, start = (
        FeasibleParams(1, 1, (TableParams(key_bits, 5),)),
        rng.random(n) < 0.4,
        rng.integers(n // 3, size=n),
    )
    for bound, wanted in (n, LIST), (n // 2, 1):
        lists = joined(
            source, 1, family, words, menu, asking=asking, start=start, bound=bound, wanted=wanted
        )
        for v in np.flatnonzero(asking):
            found = [u for u in np.flatnonzero(near[v, : min(v, bound)]) if u >= start[v]]
            assert lists[v, :wanted].tolist() == [*found, *[v] * LIST][:wanted]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_pairs_are_missed_as_often_as_is_computed(name):
    """By the tables alone, and by each filter alone, at a risk that is large enough to count.

    The pairs of one run share its hash functions, so it takes many runs.
    """
    X, radius, metric = planted(name, 300, 0)
    source, (family, *_) = families(X, radius, metric)
    words, close = family.sizes[0], family.close
    schemes = [
        TableParams(bits, rounds * words) for rounds in range(1, 9) for bits in (32, 21, 16, 12)
    ]
    scheme = min(schemes, key=lambda it: abs(miss_chance(it, words, close) - 0.15))
    trials = [(FeasibleParams(999, 999, (scheme,)), miss_chance(scheme, words, close))]
    if close.chance is not None:
        limit = filter_limit(256, close, 0.15)
        tail, flat = binom.sf(limit, 256, close.chance), (TableParams(0, 1),)
        trials += [
            (FeasibleParams(limit, 999, flat), tail),
            (FeasibleParams(limit + 20, limit, flat), tail),
        ]
        assert 0.05 < tail <= 0.15
    for menu, computed in trials:
        runs = [joined(source, radius, family, words, menu, seed)[300:, 0] for seed in range(100)]
        missed = np.mean(np.array(runs) != np.arange(300))
        least = 0.3 if name == "192 bits" else 0.7  # the chance is for the worst split among words
        assert least * computed < missed <= 1.15 * computed


def test_the_worst_split_of_a_few_bits_is_found():
    for scheme, bits in (TableParams(21, 3), 9), (TableParams(12, 2), 9), (TableParams(16, 5), 11):
        rounds = (scheme.rounds + 1) // 2, scheme.rounds // 2
        alone = [
            [miss_chance(scheme._replace(rounds=r), 1, CollisionBound(None, k)) for k in range(12)]
            for r in rounds
        ]
        worst = max(alone[0][k] * alone[1][bits - k] for k in range(bits + 1))
        assert miss_chance(scheme, 2, CollisionBound(None, bits)) == pytest.approx(worst)
    assert miss_chance(TableParams(12, 1), 1, CollisionBound(None, 4)) == 0


@pytest.mark.parametrize("risk", [0.1, 1e-12])
def test_a_menu_stays_within_its_risk(risk):
    menu = menu_for(8, close := CollisionBound(0.1), risk)
    filters = binom.sf(menu.head_limit, 256, 0.1) + binom.sf(menu.limit, 512, 0.1)
    assert risk / 10 < filters + sum(miss_chance(it, 8, close) for it in menu.schemes) <= risk


def test_short_lists_settle_as_the_greedy_does():
    rng, n = np.random.default_rng(0), 300
    adjacent = np.tril(rng.random((n, n)) < 0.02, -1)
    members, lists = naive.greedy(adjacent, range(n)), np.empty((n, 2), np.int32)
    memo, start = Memo(np.ones(n, np.uint32), np.zeros(n, np.uint32)), np.zeros(n, np.int32)
    open_ = stuck = np.arange(n, dtype=np.uint32)
    while len(open_):
        for v in stuck:
            lists[v] = [*(start[v] + np.flatnonzero(adjacent[v, start[v] :])), v, v][:2]
        greedy_on_truncated_lists(
            open_, 0, lists, start, memo, verdicts := np.empty(len(open_), np.uint8)
        )
        open_, stuck = open_[verdicts != DECIDED], open_[verdicts == STUCK]
    assert np.array_equal(np.flatnonzero(memo.sure), members)
    assert start.tolist() == [next((u for u in members if adjacent[v, u]), v) for v in range(n)]
