"""Deduplication of stored rows on one machine gives the same result as in memory."""

import contextlib
import errno
import os
import resource
import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.naive_dedup import assert_equal
from dedup.planted import planted
from dedup.route_checks import expect_joins
from samples import TYPICAL_METRICS, Interrupter, Slices, radius_for, rows_for
from storage.test_files import write_dataset
from storage.test_stored import STORES, as_memmap, embedded_cube

SMALL_MEMORY = 2**16
X, RADIUS = embedded_cube(3000, 12)


def in_netcdf(rows, folder):
    file = netCDF4.Dataset(folder / "X.nc", "w")
    names = [file.createDimension(*pair).name for pair in zip("nd", rows.shape, strict=True)]
    file.createVariable("X", rows.dtype, names, chunksizes=(100, 5))[:] = rows
    return file["X"]


KINDS = STORES | {
    "parquet": lambda rows, folder: sl.open_rows(write_dataset(folder, rows, "list"), column="v"),
    "npy": lambda rows, folder: sl.open_rows(write_dataset(folder, rows, "npy")),
    "netcdf": in_netcdf,
}


def store(kind, rows, folder):
    folder.mkdir()
    return KINDS[kind](rows, folder)


@pytest.mark.parametrize("memory", [SMALL_MEMORY, None])
@pytest.mark.parametrize("kind", KINDS)
def test_every_store_as_rows_and_as_reference_rows(kind, memory, tmp_path):
    rows = X[:2000]
    reference = X[2000:]
    stored_rows = store(kind, rows, tmp_path / "X")
    stored_reference = store(kind, reference, tmp_path / "reference")
    distances = naive.distances(X, "euclidean")[:2000]
    scores = np.arange(2000) * 7 % 50
    for keep, given_rows, against, within in [
        ("first", stored_rows, None, True),
        ("random", stored_rows, stored_reference, True),
        (scores, rows, stored_reference, True),
        ("last", stored_rows, reference.tolist(), False),
    ]:
        order = naive_dedup.order_of(keep, 2000, seed=1)
        to_reference = None if against is None else distances[:, 2000:]
        expected = naive_dedup.deduplicate(distances, RADIUS, order, to_reference, within=within)
        options = {"keep": keep, "against": against, "within": within, "rng": 1, "memory": memory}
        result = sl.deduplicate(given_rows, RADIUS, **options)
        assert_equal(result, expected)
        assert result.passes == 1
        assert memory or not result.temp_bytes
        count = sl.estimate_duplicates(given_rows, RADIUS, **options)
        assert count.lower <= len(result.removed) <= count.upper
        assert count.passes == 1


@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric(metric):
    rows = rows_for(metric, 900, 40, np.random.default_rng(0))
    radius = radius_for(naive.distances(rows, metric), 0.004)
    expected = sl.deduplicate(rows[200:], radius, metric, against=rows[:200])
    for reference in rows[:200], Slices(rows[:200]):
        result = sl.deduplicate(
            Slices(rows[200:]), radius, metric, against=reference, memory=SMALL_MEMORY
        )
        assert_equal(result, expected)


BITS = np.random.default_rng(0).random((600, 64)) < 0.04
OCTETS = np.packbits(BITS, axis=1)
WORDS = OCTETS.view(">u8").astype(np.uint64)
COUNTS = np.random.default_rng(0).poisson(0.4, (600, 12))


@pytest.mark.parametrize(
    ("rows", "reference", "radius", "metric"),
    [
        (WORDS[:400], [hex(word) for word in WORDS[400:, 0]], 2, "bit_hamming"),
        (WORDS[:400], WORDS[400:, 0].tolist(), 2, "bit_hamming"),
        (WORDS[:400], WORDS[400:].view(np.int64), 2, "bit_hamming"),
        (WORDS[:400], OCTETS[400:], 2, "bit_hamming"),
        (OCTETS[:400], BITS[400:], 0.5, "bit_jaccard"),
        (OCTETS[:400], OCTETS[400:].astype(np.int64), 2, "bit_hamming"),
        (BITS[:400], BITS[400:].astype(np.float32), 0.04, "hamming"),
        (BITS[:400], sparse.csr_array(BITS[400:]), 0.5, "jaccard"),
        (COUNTS[:400].astype(np.uint8), sparse.csr_array(COUNTS[400:]), 0.4, "weighted_jaccard"),
        (COUNTS[:400].astype(np.float16), COUNTS[400:] + 1e-9, 1, "euclidean"),
        (COUNTS[:400] + 2**60, (COUNTS[400:] + 2**60).astype(np.uint64), 1, "manhattan"),
    ],
)
def test_inputs_of_different_types(rows, reference, radius, metric):
    expected = sl.deduplicate(rows, radius, metric, against=reference)
    assert 0 < np.count_nonzero(expected.match >= 0) < 400
    result = sl.deduplicate(Slices(rows), radius, metric, against=reference)
    assert_equal(result, expected, tolerance=1e-12)
    expected = sl.deduplicate(reference, radius, metric, against=rows)
    result = sl.deduplicate(reference, radius, metric, against=Slices(rows))
    assert_equal(result, expected, tolerance=1e-12)
    if isinstance(reference, np.ndarray):
        both = sl.deduplicate(Slices(reference), radius, metric, against=Slices(rows))
        assert_equal(both, expected, tolerance=1e-12)


def test_no_rows_on_either_side():
    assert len(sl.deduplicate(Slices(X[:0]), 1, against=X).mask) == 0
    assert sl.estimate_duplicates([], 1, against=Slices(X)).upper == 0
    for rows, empty in (X, Slices(X[:0, :5])), (Slices(X), []):
        assert_equal(sl.deduplicate(rows, RADIUS, against=empty), sl.deduplicate(X, RADIUS))


@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
def test_errors_name_the_input(call, tmp_path):
    bad = X.copy()
    bad[2500, 3] = np.nan
    short = Slices(X)
    short.X = X[:2000]
    files = store("parquet", bad, tmp_path / "bad")
    for rows, reference, error, message in [
        (X, files, ValueError, r"against has NaN in row 2500 \(row 1400 of .*part-12"),
        (X, da.from_array(bad, 700), ValueError, "against has NaN in row 2500"),
        (as_memmap(bad, tmp_path), None, ValueError, "X has NaN in row 2500"),
        (X, short, ValueError, "against is truncated: row 2000"),
        (Slices(X), X[:, :5], ValueError, "against has 5 columns, but X has 12"),
        (Slices(COUNTS + 2**60), X, ValueError, "X has integers that float64 cannot"),
    ]:
        with pytest.raises(error, match=message):
            call(rows, 0.1, against=reference)
    with pytest.raises(TypeError, match="against holds sets"):
        call(Slices(BITS), 0.1, "jaccard", against=[{1}])
    with pytest.raises(ValueError, match="against has 32 bits, but X has 64"):
        call(Slices(WORDS), 1, "bit_hamming", against=OCTETS[:, :4])
    with pytest.raises(NotADirectoryError, match="temp_dir must be a folder"):
        call(Slices(X), 0.1, temp_dir=tmp_path / "missing")


def test_rows_that_kernels_can_read_are_not_copied(tmp_path):
    expected = sl.deduplicate(X, RADIUS)
    memmap = as_memmap(X, tmp_path)
    for rows, copied_bytes in (
        (memmap, 0),
        (sl.open_rows(memmap.filename), 0),
        (Slices(X), X.nbytes),
    ):
        result = sl.deduplicate(rows, RADIUS, memory=2**19)
        assert_equal(result, expected)
        assert result.temp_bytes == copied_bytes


def test_chunks_that_other_processes_compute():
    with dask.config.set(scheduler="processes", num_workers=1):
        assert_equal(sl.deduplicate(da.from_array(X, 1500), RADIUS), sl.deduplicate(X, RADIUS))


@pytest.mark.slow
def test_hashing_stays_within_memory(tmp_path):
    rows, radius, metric = planted("cosine", n_inside=20_000, n_outside=80_000)
    expected = sl.deduplicate(rows, radius, metric, rng=0)
    memory = 6_000_000
    with expect_joins(force=None):
        tracemalloc.start()
        result = sl.deduplicate(
            Slices(rows), radius, metric, rng=0, memory=memory, temp_dir=tmp_path
        )
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert_equal(result, expected)
    assert not result.certain
    assert result.queries == expected.queries
    assert peak < memory + 200 * len(rows) < rows.nbytes < result.temp_bytes


def open_file_bytes(folder):
    """The bytes of this process's open files in the folder, including unlinked ones."""
    sizes = {}
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # closed in the meantime
            if str(folder) in os.readlink(link):
                sizes[link.stat().st_ino] = 512 * link.stat().st_blocks
    return sum(sizes.values())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux")
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_no_temporary_file_outlasts_an_error(error, tmp_path):
    rows = np.random.default_rng(0).normal(size=(200_000, 24))
    bytes_at_first_read = []

    class Watched(Slices):
        def __getitem__(self, key):
            if key.start < key.stop and not bytes_at_first_read:
                bytes_at_first_read.append(open_file_bytes(tmp_path))
            return super().__getitem__(key)

    rows[-1] = np.nan if error is ValueError else 0
    progress = Interrupter if error is KeyboardInterrupt else False
    with pytest.raises(error) as caught:  # its traceback keeps the arrays alive
        sl.deduplicate(
            Watched(rows), 9, "manhattan", memory="20 MB", temp_dir=tmp_path, progress=progress
        )
    assert caught.tb
    assert max(bytes_at_first_read) >= rows.nbytes
    assert open_file_bytes(tmp_path) < 2**16
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("has_fallocate", [True, False])
def test_a_limit_on_file_size_is_reported_as_a_full_disk(has_fallocate, tmp_path, monkeypatch):
    if not has_fallocate:
        monkeypatch.delattr(os, "posix_fallocate", raising=False)
    assert sl.deduplicate(Slices(X), RADIUS, memory=SMALL_MEMORY).temp_bytes >= X.nbytes
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (X.nbytes // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"disk is full.* 144,000 bytes.*temp_dir"):
            sl.deduplicate(Slices(X), RADIUS, memory=SMALL_MEMORY, temp_dir=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def full_disk(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1000))


def test_a_full_disk_is_seen_before_any_row_is_read(full_disk):
    rows = Slices(X)
    with pytest.raises(OSError, match="only 1,000 bytes are free") as caught:
        sl.deduplicate(rows, RADIUS, memory=SMALL_MEMORY)
    assert caught.value.errno == errno.ENOSPC
    assert not sum(rows.read)


@pytest.mark.parametrize(
    ("has_reference", "options"),
    [(False, {}), (True, {"keep": "random"}), (True, {"within": False})],
)
def test_an_estimate_needs_no_disk(has_reference, options, full_disk):
    points, radius = embedded_cube(60_000, 32)
    rows = points[:40_000]
    reference = points[40_000:] if has_reference else None
    n_removed = len(sl.deduplicate(rows, radius, against=reference, rng=0, **options).removed)
    options = options | {"against": Slices(reference) if has_reference else None, "memory": "4 MB"}
    count = sl.estimate_duplicates(Slices(rows), radius, eps=0.3, rng=0, **options)
    assert count.lower <= n_removed <= count.upper
    assert count.converged and count.samples
    assert not count.temp_bytes
    assert 1 < count.passes < 32
    budgeted = sl.estimate_duplicates(Slices(rows), radius, max_queries=10**7, rng=0, **options)
    assert budgeted.lower <= n_removed <= budgeted.upper
    assert budgeted.queries <= 10**7
