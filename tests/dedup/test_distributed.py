"""Deduplication on a Dask cluster of two processes gives the same result as in memory."""

import contextlib
import os
import signal
import time

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import naive
import sublinear as sl
from dedup.naive_dedup import assert_equal
from dedup.planted import planted
from dedup.route_checks import counting_calls, deduplicate_exactly
from dedup.test_matches import clustered
from dedup.test_recall import assert_is_valid
from samples import radius_for, rows_for
from storage.test_files import write_dataset
from storage.test_stored import embedded_cube
from sublinear._dedup.distributed import driver

pytestmark = pytest.mark.slow

X, RADIUS = embedded_cube(20_000, 12)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def lazy(rows):
    """A Dask array with uneven chunks of rows, one of them empty, and 7 columns in a chunk."""
    third = len(rows) // 3
    return da.from_array(rows, chunks=((1, 0, third, len(rows) - third - 1), 7))


def persisted(rows):
    """A Dask array that is sent to the workers in ten parts, since one graph would be too large."""
    return da.concatenate([da.from_array(part).persist() for part in np.split(rows, 10)])


@contextlib.contextmanager
def expect_distributed_joins(n_joins, *, force):
    """Force or forbid LSH, and assert that the block runs this many distributed LSH joins."""
    with counting_calls(driver, "submit_join", force=force) as joins:
        yield
    assert len(joins) == n_joins


@pytest.mark.parametrize("keep", ["first", "last", "random", np.arange(15_000) * 7 % 50])
def test_block_joins_in_every_order_with_and_without_reference_rows(keep, client):
    rows = X[:15_000]
    reference = X[15_000:].astype(np.float64)
    for given_rows, against, within, radius, memory in [
        (lazy(rows), None, True, 2 * RADIUS, None),
        (lazy(rows), reference, True, RADIUS, "1 MB"),
        (rows, lazy(reference), False, 9 * RADIUS, None),
    ]:
        options = {"keep": keep, "within": within, "rng": 1}
        against_in_memory = None if against is None else reference
        expected = sl.deduplicate(rows, radius, against=against_in_memory, **options)
        with expect_distributed_joins(0, force=None):
            result = sl.deduplicate(given_rows, radius, against=against, memory=memory, **options)
        assert_equal(result, expected)
        assert result.certain
        assert not result.temp_bytes


def test_files_and_small_inputs(client, tmp_path):
    files = sl.open_rows(write_dataset(tmp_path, X[:3000]), column="v")
    assert_equal(sl.deduplicate(files.to_dask(), 0.1), sl.deduplicate(X[:3000], 0.1))
    for within in True, False:
        options = {"within": within, "against": None if within else X[:0]}
        result = sl.deduplicate(lazy(X[:9]), 0.5, **options)
        assert_equal(result, sl.deduplicate(X[:9], 0.5, **options))
    beyond_memory = sl.deduplicate(files, 0.1, against=lazy(X[3000:4000]), memory=2**16)
    assert_equal(beyond_memory, sl.deduplicate(X[:3000], 0.1, against=X[3000:4000]))


def test_a_bad_row_is_named_and_leaves_no_task(client):
    bad = X.copy()
    bad[17_000, 2] = np.inf
    for rows, against, name in (lazy(bad), None, "X"), (X, lazy(bad), "against"):
        message = f"{name} has infinity in row 17000, column 2"
        with pytest.raises(ValueError, match=message) as caught:
            sl.deduplicate(rows, RADIUS, against=against)
        deadline = time.monotonic() + 30
        while client.cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.02)
        assert caught.tb  # the traceback, which refers to the futures, is still alive
        assert not client.cluster.scheduler.tasks


def test_a_long_order_makes_no_large_task_graph(client):
    """Dask warns of a large graph, and the tests turn that warning into an error."""
    values = da.arange(3_000_000, chunks=1_500_000, dtype=np.float32) % 1000
    result = sl.deduplicate(values, 0.5, keep="last")
    assert np.array_equal(result.kept, np.arange(2_999_000, 3_000_000))


@pytest.mark.parametrize("has_reference", [False, True])
def test_an_estimate_samples(has_reference, client):
    points, radius = embedded_cube(60_000, 16)
    rows = points[:50_000]
    reference = points[50_000:] if has_reference else None
    n_removed = len(sl.deduplicate(rows, radius, against=reference).removed)
    against = lazy(reference) if has_reference else None
    count = sl.estimate_duplicates(lazy(rows), radius, against=against, eps=0.3, rng=0)
    assert count.lower <= n_removed <= count.upper
    assert count.converged and not count.exact


def test_an_estimate_on_a_long_chain_becomes_the_exact_count(client):
    chain = 0.9 * np.arange(30_000)[:, None] * np.eye(8)[0]
    count = sl.estimate_duplicates(lazy(chain), 1, rng=0, memory="1 MB")
    assert count.exact and count.estimate == 15_000
    assert count.passes <= 33


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "jaccard", "bit_hamming"])
def test_a_join_of_clustered_rows_and_copies(metric, client):
    in_clusters = rows_for(metric, 9000, 96, np.random.default_rng(0))
    copies = rows_for(metric, 100, 96, np.random.default_rng(1)).repeat(15, axis=0)
    rows = np.vstack([in_clusters, copies])
    radius = radius_for(naive.distances(rows[:1500], metric), 0.0002 + 1 / 1500)
    scores = np.random.default_rng(2).integers(50, size=len(rows))
    reference = rows[::5][::-1] * 1
    all_options = [{"keep": scores, "against": reference, "memory": "4 MB"}]  # so that it has tiles
    if metric == "cosine":  # the options act alike under all metrics
        all_options += [{}, {"against": reference, "within": False}]
    for options in all_options:
        with expect_distributed_joins(1, force=True):
            result = sl.deduplicate(lazy(rows), radius, metric, rng=0, **options)
        assert_equal(result, deduplicate_exactly(rows, radius, metric, **options))


@pytest.mark.parametrize("n_joins", [0, 1])
def test_the_nearest_match_among_more_than_a_list_holds(n_joins, client):
    rows = clustered("euclidean", 32, [500] + [8] * 400 + [1] * 6000, np.random.default_rng(0))
    reference, rows = np.split(rows, [5000])
    for within in False, True:
        options = {"against": reference, "within": within}
        with expect_distributed_joins(n_joins, force=bool(n_joins)):
            result = sl.deduplicate(lazy(rows), 12, rng=0, memory="2 MB", **options)
        assert_equal(result, deduplicate_exactly(rows, 12, **options))


@pytest.mark.parametrize("step", [0.9, 0.15, 0.02])
def test_chains_that_a_join_leaves_undecided(step, client, monkeypatch):
    n_undecided = []  # after each join
    decide_rest = driver._Driver._decide_rest

    def count_undecided(self, blocks, undecided):
        n_undecided.append(undecided.sum())
        decide_rest(self, blocks, undecided)

    monkeypatch.setattr(driver._Driver, "_decide_rest", count_undecided)
    rows = 3 * np.random.default_rng(0).normal(size=(13_000, 32))
    rows[10_000:] = rows[10_000] + step * np.arange(3000)[:, None] * np.eye(32)[0]
    reference = np.vstack([-rows[:3000], rows[10_500:10_600] + 0.99 * np.eye(32)[1]])
    for options in [
        {"memory": "3 MB"},
        {"against": reference},
        {"against": reference, "within": False},
    ]:
        with expect_distributed_joins(1, force=True):
            result = sl.deduplicate(lazy(rows), 1, rng=0, **options)
        assert_equal(result, deduplicate_exactly(rows, 1, **options))
        assert not result.certain
    assert len(n_undecided) == 3
    if step < 0.1:  # a row then has more earlier neighbours than its list holds
        assert all(n_undecided)


def test_the_planner_allows_for_large_integers_that_its_sample_lacks(client):
    """Their rounding makes every sketch useless, so exact search runs."""
    rng = np.random.default_rng(0)
    rows = 2**53 - rng.integers(200, size=(250_000, 64))
    rows[-10:-5] = 2**53 + 1 + 4 * rng.integers(8, size=(5, 64))  # float64 rounds these down
    rows[-5:] = rows[-10:-5] + 1  # so these seem twice as far from them as they are
    chunks = da.concatenate([persisted(part) for part in np.split(rows, 2)])
    with expect_distributed_joins(0, force=None):
        result = sl.deduplicate(chunks, 8, delta=1e-6, rng=0)
    assert result.removed.tolist() == list(range(249_995, 250_000))


@pytest.mark.parametrize("n_joins", [0, 1])
def test_a_recall_holds_in_the_distributed_join_and_in_block_joins(n_joins, client, monkeypatch):
    if not n_joins:
        monkeypatch.setattr(driver, "plan_join", lambda *args, **options: None)
    rows, radius, metric = planted("cosine", n_inside=20_000, n_outside=0)
    with expect_distributed_joins(n_joins, force=True):
        result = sl.deduplicate(persisted(rows), radius, metric, recall=0.7, rng=0)
    assert 0.7 <= len(result.removed) / 20_000 < 0.999
    assert_is_valid(result, rows, radius, metric)


def test_a_recall_on_rows_that_the_join_leaves_undecided(client):
    rows = 3 * np.random.default_rng(0).normal(size=(14_000, 32))
    rows[10_000:] = rows[10_000] + 0.02 * np.arange(4000)[:, None] * np.eye(32)[0]
    with expect_distributed_joins(1, force=True):
        result = sl.deduplicate(persisted(rows), 1, recall=0.7, rng=0)
    assert_is_valid(result, rows, 1, "euclidean")
    assert 10_070 < len(result.kept) < 10_100


def test_the_cost_model_chooses_a_join(client):
    rows, radius, metric = planted("512 bits", n_inside=1000, n_outside=90_000)
    with expect_distributed_joins(1, force=None):
        result = sl.deduplicate(persisted(rows), radius, metric, rng=0)
    assert not result.certain
    assert np.array_equal(result.removed, 91_000 + np.arange(1000))
    assert np.array_equal(result.representative[result.removed], np.arange(1000))


@pytest.mark.parametrize("force", [True, False])
def test_the_setting_reaches_the_block_joins_on_the_workers(force, client, monkeypatch):
    """With no distributed join, a result is uncertain only if a worker's block join hashed."""
    monkeypatch.setattr(driver, "plan_join", lambda *args, **options: None)
    rows, radius, metric = planted("cosine", n_inside=10_000, n_outside=10_000)
    with expect_distributed_joins(0, force=force):
        result = sl.deduplicate(persisted(rows), radius, metric, rng=0)
    assert result.certain != force
    assert np.array_equal(result.removed, 20_000 + np.arange(10_000))


@pytest.mark.parametrize(("delta", "n_joins"), [(0.001, 1), (0, 0)])
def test_a_worker_is_killed(delta, n_joins, client):
    """During a distributed join, and with `delta=0` during the wavefront of block joins."""
    rows, radius, metric = planted("cosine", n_inside=10_000, n_outside=5000)
    pids_to_kill = [min(client.run(os.getpid).values())]

    class Killer:
        """A progress bar that ends a worker when the first block's result has come."""

        def __init__(self, **options):
            self.updates = 0

        def update(self, queries):
            self.updates += 1
            if self.updates == 2:
                os.kill(pids_to_kill.pop(), signal.SIGKILL)

        def close(self):
            pass

    chunks = persisted(rows)
    with expect_distributed_joins(n_joins, force=True):
        result = sl.deduplicate(chunks, radius, metric, delta=delta, rng=0, progress=Killer)
    assert_equal(result, deduplicate_exactly(rows, radius, metric))
    assert not pids_to_kill
    client.wait_for_workers(2)


def test_keys_are_deduplicated_on_the_client(client):
    keys = np.arange(len(X)) % 7
    result = sl.deduplicate(lazy(X), 2 * RADIUS, by=keys)
    assert_equal(result, sl.deduplicate(X, 2 * RADIUS, by=keys))
    count = sl.estimate_duplicates(lazy(X), 2 * RADIUS, by=keys, rng=0)
    assert count.lower <= len(result.removed) <= count.upper and count.passes == 1


def test_clusters_are_refused_with_a_way_out(client):
    with pytest.raises(TypeError, match=r"does not run on a Dask cluster.*X\.compute\(\)"):
        sl.cluster_duplicates(lazy(X), RADIUS)
