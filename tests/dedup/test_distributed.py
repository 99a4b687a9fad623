"""Deduplication on a Dask cluster of two processes gives what it gives in memory."""

import os
import time

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import naive
import sublinear as sl
from dedup.naive_dedup import assert_equal
from dedup.planted import planted
from samples import radius_for, rows_for
from storage.test_files import save
from storage.test_stored import half_survive
from sublinear._dedup.distributed.driver import _Driver
from sublinear._scan.layouts import FlatLayout

pytestmark = pytest.mark.slow

X, RADIUS = half_survive(20_000, 12)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def lazy(rows):
    return da.from_array(rows, ((1, 0, len(rows) // 3, len(rows) - len(rows) // 3 - 1), 7))


@pytest.mark.parametrize("keep", ["first", "last", "random", np.arange(15_000) * 7 % 50])
def test_every_order_and_role(keep, client):
    rows, other = X[:15_000], X[15_000:].astype(np.float64)
    for pair, within, radius, memory in [
        ((lazy(rows), None), True, 2 * RADIUS, None),
        ((lazy(rows), other), True, RADIUS, "1 MB"),
        ((rows, lazy(other)), False, 9 * RADIUS, None),
    ]:
        options = {"keep": keep, "within": within, "rng": 1}
        expected = sl.deduplicate(
            rows, radius, against=pair[1] if pair[1] is None else other, **options
        )
        result = sl.deduplicate(pair[0], radius, against=pair[1], memory=memory, **options)
        assert_equal(result, expected)
        assert result.certain and not result.temp_bytes


def test_files_and_small_inputs(client, tmp_path):
    files = sl.open_rows(save(tmp_path, X[:3000]), column="v")
    assert_equal(sl.deduplicate(files.to_dask(), 0.1), sl.deduplicate(X[:3000], 0.1))
    for within in True, False:
        result = sl.deduplicate(lazy(X[:9]), 0.5, within=within)
        assert_equal(result, sl.deduplicate(X[:9], 0.5, within=within))
    beyond_memory = sl.deduplicate(files, 0.1, against=lazy(X[3000:4000]), memory=2**16)
    assert_equal(beyond_memory, sl.deduplicate(X[:3000], 0.1, against=X[3000:4000]))


def test_a_bad_row_is_named_and_leaves_no_task(client):
    bad = X.copy()
    bad[17_000, 2] = np.inf
    for rows, other, name in (lazy(bad), None, "X"), (X, lazy(bad), "against"):
        with pytest.raises(ValueError, match=f"{name} has infinity in row 17000, column 2") as kept:
            sl.deduplicate(rows, RADIUS, against=other)
        deadline = time.monotonic() + 30
        while client.cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.02)
        assert kept.tb and not client.cluster.scheduler.tasks


def test_a_long_order_makes_no_large_task_graph(client):
    """Dask's warning would be an error here."""
    hashes = da.arange(3_000_000, chunks=1_500_000, dtype=np.float32) % 1000
    result = sl.deduplicate(hashes, 0.5, keep="last")
    assert np.array_equal(result.kept, np.arange(2_999_000, 3_000_000))


@pytest.mark.parametrize("against", [False, True])
def test_an_estimate_samples(against, client):
    rows, radius = half_survive(60_000, 16)
    rows, other = rows[:50_000], rows[50_000:] if against else None
    removed = len(sl.deduplicate(rows, radius, against=other).removed)
    other = lazy(other) if against else None
    count = sl.estimate_duplicates(lazy(rows), radius, against=other, eps=0.3, rng=0)
    assert count.lower <= removed <= count.upper and count.converged and not count.exact


def test_an_estimate_on_a_long_chain_becomes_the_count(client):
    chain = 0.9 * np.arange(30_000)[:, None] * np.eye(8)[0]
    count = sl.estimate_duplicates(lazy(chain), 1, rng=0, memory="1 MB")
    assert count.exact and count.estimate == 15_000 and count.passes <= 33


@pytest.fixture
def joins(client, monkeypatch):
    """Makes a scan look so slow to the workers that small input is joined. Gives a list that
    gets the number of rows that each join leaves open."""

    def slow_down(times):
        FlatLayout.usual = getattr(FlatLayout, "usual", FlatLayout.nanoseconds)
        FlatLayout.nanoseconds = lambda *args: times * FlatLayout.usual(*args)

    left, finish = [], _Driver._finish
    monkeypatch.setattr(
        _Driver, "_finish", lambda *args: left.append(args[2].sum()) or finish(*args)
    )
    client.run(slow_down, 1000)
    yield left
    client.run(slow_down, 1)


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "jaccard", "bit_hamming"])
def test_a_join_of_clumps_and_crowds(metric, joins):
    rows = rows_for(metric, 9000, 96, np.random.default_rng(0))
    rows = np.vstack([rows, rows_for(metric, 100, 96, np.random.default_rng(1)).repeat(15, 0)])
    radius = radius_for(naive.distances(rows[:1500], metric), 0.0002 + 1 / 1500)
    scores, other = np.random.default_rng(2).integers(50, size=len(rows)), rows[::5][::-1] * 1
    for options in [
        {},
        {"keep": scores, "against": other, "memory": "4 MB"},  # too little for all sketches
        {"against": other, "within": False},
    ]:
        result = sl.deduplicate(lazy(rows), radius, metric, rng=0, **options)
        assert_equal(result, sl.deduplicate(rows, radius, metric, delta=0, **options))
    assert len(joins) == 3


@pytest.mark.parametrize("step", [0.9, 0.15, 0.02])
def test_chains_that_a_join_leaves_open(step, joins):
    rows = 3 * np.random.default_rng(0).normal(size=(13_000, 32))
    rows[10_000:] = rows[10_000] + step * np.arange(3000)[:, None] * np.eye(32)[0]
    other = np.vstack([-rows[:3000], rows[10_500:10_600] + 0.99 * np.eye(32)[1]])
    for options in {"memory": "3 MB"}, {"against": other}, {"against": other, "within": False}:
        result = sl.deduplicate(lazy(rows), 1, rng=0, **options)
        assert_equal(result, sl.deduplicate(rows, 1, delta=0, **options))
        assert not result.certain
    assert len(joins) == 3 and (step > 0.1 or all(joins))


@pytest.mark.parametrize("delta", [0.001, 0])
def test_a_worker_is_killed(delta, client, joins):
    """In a join, and in a wavefront."""
    rows, radius, metric = planted("cosine", 10_000, 5000)
    victims = [min(client.run(os.getpid).values())]

    class Killer:
        """A progress bar that ends a worker when the first block's result has come."""

        def __init__(self, **options):
            self.updates = 0

        def update(self, queries):
            self.updates += 1
            if self.updates == 2:
                os.kill(victims.pop(), 9)

        def close(self):
            pass

    chunks = da.concatenate([da.from_array(part).persist() for part in np.split(rows, 10)])
    result = sl.deduplicate(chunks, radius, metric, delta=delta, rng=0, progress=Killer)
    assert_equal(result, sl.deduplicate(rows, radius, metric, delta=0))
    assert not victims and len(joins) == (delta > 0)
    client.wait_for_workers(2)
