"""The scan primitive against a distance table, for every sieve, and on a CPU without AVX-512."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import naive
import sublinear as sl
from samples import NAMES, radius_for, rows_for
from sublinear._input.items.source import as_source
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan.layouts import NO_SIEVE, StripLayout
from sublinear._scan.nearest import nearest_of_many
from sublinear._scan.shelf import MemoryScanner
from sublinear._scan.sieves import axes_for, on_principal_axes, options
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.scan import primitive, sieve, strips

N = 333


def scanners(metric, dims):
    """A scanner at three radii for each sieve that might be chosen, and the distances."""
    X = rows_for(metric, N, dims, np.random.default_rng(dims))
    source, gaps = as_source(X, metric), naive.distances(X, metric)
    np.fill_diagonal(gaps, 0)
    radii = np.unique([radius_for(gaps, share) for share in (0.005, 0.02, 0.2)])
    sample = frozen(np.arange(48))
    turned = on_principal_axes(source, frozen(np.arange(N)))[::3] if axes_for(source) else []
    for option in [NO_SIEVE, *options(source, sample), *turned]:
        yield MemoryScanner(source, StripLayout(option), radii), gaps


@pytest.mark.parametrize("dims", [4, 150, 600])
@pytest.mark.parametrize("metric", NAMES)
def test_first_and_clear(metric, dims):
    rng = np.random.default_rng(0)
    targets, askers = np.split(rng.permutation(N), [250])
    tags, pending = (rng.integers(8, size=len(ids), dtype=np.uint32) for ids in (targets, askers))
    start, end = np.sort(rng.integers(251, size=(2, len(askers))), axis=0)
    for scanner, gaps in scanners(metric, dims):
        asked = pending & np.uint32(2 ** len(scanner.radii) - 1)
        within = sum((gaps[askers][:, targets] <= r) << k for k, r in enumerate(scanner.radii))
        masks = within & tags & asked[:, None]
        with Run() as run:
            shelf = scanner.targets(targets, tags, run)
            places, hits = shelf.first(askers, start, end, asked, run, 3)
            left = shelf.clear(askers, asked, 40, run)
        assert np.array_equal(left, asked & ~np.bitwise_or.reduce(masks[:, 40:], axis=1))
        for a, row in enumerate(masks):
            expected = [p for p in range(start[a], end[a]) if row[p]][:3]
            assert places[a][hits[a] != 0].tolist() == expected
            assert hits[a][hits[a] != 0].tolist() == row[expected].tolist()


@pytest.mark.parametrize("metric", NAMES)
def test_nearest(metric):
    everyone, bonus = np.arange(N), np.random.default_rng(0).random(N) / 10
    for scanner, gaps in scanners(metric, 40):
        scanner.radii = np.array([np.inf])
        with Run() as run:
            shelf = scanner.targets(everyone, np.ones(N, np.uint32), run)
            places, found = nearest_of_many(shelf, everyone, N, run, 5)
            best = shelf.nearest(everyone[:99], 99, N, run, handicap=(np.full(99, 0.1), bonus))[1]
        assert np.allclose(np.sort(found), np.sort(gaps)[:, :5], 1e-12, 1e-7)
        assert np.allclose(np.take_along_axis(gaps, places, 1), found, 1e-12, 1e-7)
        assert np.allclose(best.ravel(), (gaps + 0.1 - bonus)[:99, 99:].min(axis=1), 1e-12, 1e-7)


@pytest.mark.parametrize("metric", NAMES)
def test_a_full_sieve_passes_the_neighbours_and_few_others(metric):
    scanner, gaps = list(scanners(metric, 40))[1]
    layout, radius = scanner.layout, scanner.radii[-1]
    probes = layout.probes(scanner.space, frozen(np.arange(N)))
    shelf = layout.shelf(np.empty(0, np.int64), np.empty(0, np.uint32), layout.storage(128), N)
    primitive.store_all(shelf, np.arange(128), probes[:128])
    passing = strips.count_passing(shelf, scanner.space.metric, radius, probes[128:])
    neighbours = np.count_nonzero(gaps[128:, :128] <= radius)
    assert neighbours <= passing <= 1.6 * neighbours


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming", "bit_hamming"])
def test_the_largest_sums_do_not_overflow(metric):
    """Two rows that are as far apart as their codes can be, in each of many columns."""
    X = np.repeat([[0], [255]], 32, axis=0) * np.ones(2500)
    source = as_source(X.astype(np.uint8) if metric == "bit_hamming" else X, metric)
    chosen = options(source, frozen(np.arange(64)))[0]
    layout = StripLayout(chosen._replace(centre=chosen.centre * 0 + 127.5, gain=127 / 127.5))
    probes = layout.probes(source.space, frozen(np.arange(64)))
    shelf = layout.shelf(np.empty(0, np.int64), np.empty(0, np.uint32), layout.storage(32), 32)
    primitive.store_all(shelf, np.arange(32), probes[:32])
    gap = source.measure(np.array([[0], [32]]), Run())[0]
    for share, passing in (1, 32 * 32), (0.98, 0):
        assert strips.count_passing(shelf, source.space.metric, share * gap, probes[32:]) == passing


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "bit_jaccard"])
def test_a_sieve_chosen_by_trial(metric):
    X = rows_for(metric, 9000, 512 if metric == "bit_jaccard" else 130, np.random.default_rng(0))
    radius = {"euclidean": 6.4, "cosine": 0.14, "bit_jaccard": 0.4}[metric]
    source, order = as_source(X, metric), np.random.default_rng(0).permutation(9000)
    with Run() as run:
        engine = ScanEngine(MemoryScanner(source, StripLayout(NO_SIEVE), np.array([radius])), order)
        engine.grow(3000, run)
    members = sl.greedy_mis(sl.radius_graph(X, radius, metric), order=order)
    expected = order[engine.memo.sure != 0]
    assert len(expected) < 2900 and np.array_equal(members[: len(expected)], expected)


def assembly_of_the_tiles(kinds=(sieve.DOT7, sieve.DOT8, sieve.XOR)):
    from numba import njit

    functions = [njit(sieve.SIGNATURE)(sieve.tiles_of(kind)) for kind in kinds]
    return "".join(function.inspect_asm(function.signatures[0]) for function in functions)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_tiles_are_vector_code():
    from llvmlite.binding import get_host_cpu_features

    features, assembly = get_host_cpu_features(), assembly_of_the_tiles()
    assert ("%zmm" if features["avx512f"] else "%ymm" if features["avx2"] else "%xmm") in assembly
    assert ("vpdpbusd" in assembly) == features["avx512vnni"]
    assert ("vpopcntd" in assembly) == features["avx512vpopcntdq"]


OLDER_CPU = """
import test_scan
assert "%zmm" not in test_scan.assembly_of_the_tiles()
for metric in "euclidean", "manhattan", "chebyshev", "hamming":
    test_scan.test_first_and_clear(metric, 150)
for metric in "euclidean", "manhattan", "hamming", "bit_hamming":
    test_scan.test_the_largest_sums_do_not_overflow(metric)
test_scan.test_a_full_sieve_passes_the_neighbours_and_few_others("bit_jaccard")
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
def test_without_avx512(cpu, features):
    from llvmlite.binding import get_host_cpu_features

    if features and not get_host_cpu_features()["avx512f"]:
        pytest.skip("the other tests run on such a processor")
    env = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    env["PYTHONPATH"] = os.pathsep.join(sys.path)
    done = subprocess.run([sys.executable, "-c", OLDER_CPU], env=env, cwd=os.path.dirname(__file__))
    assert done.returncode == 0
