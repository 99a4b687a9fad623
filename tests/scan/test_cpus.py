"""The vector code has a form for each kind of CPU, and all give the same answers.

Run as a script, this checks the current CPU, which may be an emulated one.
"""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding
from numba import njit

import cpus
from scan import test_bitmaps, test_hashing, test_scan
from sublinear_kernels.compiler.internals import has_dot_products, host_features
from sublinear_kernels.scan import prefilter


def test_the_tiles_use_the_best_instructions():
    tiles = [
        njit(prefilter.SIGNATURE)(prefilter.make_prefilter(kind))
        for kind in (prefilter.DOT7, prefilter.XOR)
    ]
    assembly = "".join(tile.inspect_asm(tile.signatures[0]) for tile in tiles)
    features = {name[1:] for name in host_features() if name.startswith("+")}
    assert ("%zmm" in assembly) == ("avx512f" in features)
    assert ("vpdpbusd" in assembly) == ("avx512vnni" in features) or "avxvnni" in features
    assert ("vpopcntd" in assembly) == ("avx512vpopcntdq" in features)
    assert "vpmaddubsw" in assembly or "avx512vnni" in features or "avx2" not in features
    assert ("sdot" in assembly) == ("dotprod" in features)


@pytest.mark.parametrize(
    ("triple", "cpu", "expected"),
    [
        ("aarch64-unknown-linux-gnu", "neoverse-n1", True),
        ("aarch64-unknown-linux-gnu", "neoverse-v2", True),
        ("arm64-apple-darwin", "apple-m1", True),
        ("aarch64-unknown-linux-gnu", "cortex-a72", False),
        ("aarch64-unknown-linux-gnu", "generic", False),
    ],
)
def test_dot_products_on_arm_follow_from_the_name_of_the_processor(triple, cpu, expected):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    assert has_dot_products(triple, cpu, "+neon,+fp-armv8,+crc") == expected


def check_this_cpu():
    test_the_tiles_use_the_best_instructions()
    for metric in "euclidean", "manhattan", "chebyshev", "hamming":
        test_scan.test_first_and_uncovered_match_the_distance_matrix(metric, dims=150)
    for metric in "euclidean", "manhattan", "hamming", "bit_hamming":
        test_scan.test_the_largest_sums_do_not_overflow(metric)
    for dims in 12, 258, 2500:
        test_scan.test_dot7_sums_fit_in_16_bits(dims)
    test_scan.test_principal_axes_keep_pairs_at_the_radius_and_few_others(dims=500, scale=1)
    test_scan.test_a_full_length_prefilter_passes_the_neighbours_and_few_others("bit_jaccard")
    test_hashing.test_random_projections_match_plain_products("euclidean", np.asarray)
    for width in 64, 256:
        test_hashing.test_a_join_lists_the_earliest_neighbours(width, 6)
    test_bitmaps.test_a_join_lists_the_earliest_candidates(8, n_selected=40, limit=6, alpha=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
@pytest.mark.parametrize(
    ("cpu", "newer_feature"), [("avx512", "avx512vnni"), ("avx2", "avx512f"), ("plain", "avx2")]
)
def test_the_code_for_an_older_cpu_gives_the_same_answers(cpu, newer_feature):
    if not binding.get_host_cpu_features()[newer_feature]:
        pytest.skip("this processor is no newer, so the other tests cover all that it can run")
    env = cpus.environment(cpu) | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, __file__], env=env).returncode == 0


if __name__ == "__main__":
    check_this_cpu()
