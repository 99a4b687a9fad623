"""Times estimates on up to 10^9 items, against the least that NumPy takes to touch the input.

The quick sizes are a tenth of the full ones. The full ones need 15 GB of memory.
"""

import os
import sys
from functools import partial

import numpy as np
import pytest

import families
import sublinear as sl
from bench_machine import run_python


def estimates(X, radius, metric, **options):
    """Both estimators, as calls on the user's array."""
    return {
        "estimate_mis": lambda: sl.estimate_mis(
            sl.radius_graph(X, radius, metric), rng=0, **options
        ),
        "estimate_duplicates": partial(sl.estimate_duplicates, X, radius, metric, rng=0, **options),
    }


def compare(table, work, calls, peer_name, peer, max_ratios, rounds):
    """Add a row for each estimator. `max_ratios` has the goals, as our time over the peer's."""
    *ours, (_, peer_seconds) = table.time_interleaved(*calls.values(), peer, rounds=rounds)
    (size, _), (count, _) = ours
    # The two orders differ, but the rows are in random order, so they keep about as many.
    assert abs(size.estimate + count.estimate - count.n) < 0.05 * count.n
    for name, (result, seconds), max_ratio in zip(calls, ours, max_ratios, strict=True):
        assert result.converged
        table.row(
            f"{work}, {size.estimate / count.n:.0%} kept: {name}",
            seconds,
            peer=peer_name,
            peer_seconds=peer_seconds,
            goal=1 / max_ratio,
        )


@pytest.mark.parametrize("name", families.LARGE)
def test_against_a_permutation(table, sized, name):
    n = sized(10**7, 10**8)
    compare(
        table,
        work=f"{n:,} {name}",
        calls=estimates(*families.LARGE[name](n)),
        peer_name="rng.permutation(n)",
        peer=lambda: np.random.default_rng(0).permutation(n).size,
        max_ratios=(0.3, 0.4),
        rounds=2,
    )


def test_embeddings_against_their_sum(table, sized):
    X = families.near_vectors(sized(10**6, 10**7), dims=128, radius=0.1)
    compare(
        table,
        work=f"{len(X):,} × 128 float32",
        calls=estimates(X, 0.1, "cosine", delta=0.001),
        peer_name="X.sum()",
        peer=X.sum,
        max_ratios=(7, 30),
        rounds=2,
    )


TENFOLD = """
import timeit, bench_scale, families
for n in {n} // 10, {n}:
    calls = bench_scale.estimates(*families.LARGE["hashes"](n))
    for call in calls.values():
        print(min(timeit.repeat(call, number=1, repeat=2)))
    del calls, call
print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""


def test_ten_times_the_hashes(table, sized):
    """In a new process, whose peak resident size counts the input, Python and Numba. Linux only."""
    n = sized(10**8, 10**9)
    run = partial(run_python, PYTHONPATH=os.pathsep.join([str(families.FOLDER), *sys.path]))
    output = table.benchmark.pedantic(run, args=(TENFOLD.format(n=n),), rounds=1)
    *seconds, peak = map(float, output)
    for k, name in enumerate(["estimate_mis", "estimate_duplicates"]):
        table.row(
            f"{n:,} hashes: {name}",
            seconds[2 + k],
            peer="a tenth of them",
            peer_seconds=seconds[k],
            goal=1 / 15,
        )
    table.note(f"{n:,} hashes: a peak of {peak / 1e9:.1f} GB, with {8 * n / 1e9:.1f} GB of input")
