"""Inputs and checks that several test modules use."""

import gc
import os
import signal
import subprocess
import sys
import threading

import numba
import numpy as np

import naive
import sublinear as sl
from sublinear._data.items.metrics import METRICS
from sublinear._support.run import Run

METRIC_NAMES = sorted(METRICS)
# One for each kind of row and of index. `mis/test_equality.py` tries all the names.
TYPICAL_METRICS = [
    "euclidean",
    "manhattan",
    "cosine",
    "hamming",
    "jaccard",
    "weighted_jaccard",
    "bit_hamming",
    "great_circle",
]
ON_COORDINATES = ["euclidean", "manhattan", "chebyshev", "cosine", "angular", "hamming"]


def rows_for(metric, n, dims, rng):
    """`n` clustered rows that suit the metric, with some exact duplicates and some zero rows."""
    centres = rng.normal(size=(n // 4 + 1, dims))
    X = centres[rng.integers(len(centres), size=n)]
    X += 0.4 * rng.normal(size=(n, dims))
    X[rng.integers(n, size=n // 20)] = X[rng.integers(n, size=n // 20)]
    X[rng.integers(n, size=n // 50)] = 0
    if metric in ("haversine", "great_circle"):
        degrees = np.column_stack([90 * np.sin(X[:, 0]), 150 * X[:, -1]])
        return degrees if metric == "great_circle" else np.radians(degrees)
    if metric.startswith("bit_"):
        return np.packbits(X > 0.5, axis=1)
    if metric == "weighted_jaccard":  # integer counts or real weights, by the parity of `dims`
        return np.maximum(np.round(3 * X) if dims % 2 else X, 0)
    return {"hamming": np.round(X), "jaccard": X > 0.5, "tanimoto": X > 0.5}.get(metric, X)


def radius_for(distances, quantile):
    """A radius near this quantile of the distances.

    It lies midway between two distances that differ clearly, so that rounding decides no pair.
    """
    values = np.unique(distances)
    last = len(values) - 2
    i = min(np.searchsorted(values, np.quantile(distances, quantile)), last)
    while i < last and values[i + 1] - values[i] < 1e-7 * values[i + 1] + 1e-7:
        i += 1
    return (values[i] + values[i + 1]) / 2


def members(X, radius, metric):
    """The greedy MIS of the radius graph, with the rows taken in their own order."""
    graph = sl.radius_graph(X, radius, metric)
    return sl.greedy_mis(graph, order=range(graph.n)).tolist()


def all_distances(source):
    """The square matrix of a source's exact distances."""
    shape = (source.n, source.n)
    with Run() as run:
        return source.measure(np.indices(shape).reshape(2, -1), run).reshape(shape)


def check_graph(graph, adjacent, seed=0, **options):
    """Assert that `greedy_mis`, the oracle and the estimate agree with the naive greedy MIS."""
    n = len(adjacent)
    rng = np.random.default_rng(seed)
    order = rng.permutation(n)
    expected = naive.greedy(adjacent, order)
    assert np.array_equal(sl.greedy_mis(graph, order=order, **options), expected)
    oracle = sl.MISOracle(graph, order=order, **options)
    # The first two batches are small, so that the oracle answers them from a short greedy prefix.
    for batch in np.split(rng.permutation(n), [1, n // 20 + 1]):
        assert np.array_equal(oracle.contains(batch), np.isin(batch, expected))
    result = sl.estimate_mis(graph, eps=0.8, delta=1e-3, order=order, rng=seed, **options)
    assert result.lower <= len(expected) <= result.upper


EMPTY, COMPLETE, STAR, PATH, CLIQUES, RANDOM, LOLLIPOP = range(7)


@numba.njit
def family(i, j, kind, size):
    """Whether `i` and `j` are adjacent. One function serves all kinds, so kernels compile once."""
    if kind == STAR:
        return i == 0 or j == 0
    if kind == PATH:
        return abs(i - j) == 1
    if kind == CLIQUES:
        return i // size == j // size
    if kind == RANDOM:  # G(n, 1 / size), from a multiplicative hash of the unordered pair
        mixed = (min(i, j) * 0x2545F4914F6CDD1D) ^ (max(i, j) * 0x1E3779B97F4A7C15)
        return ((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D >> 24) % size == 0
    if kind == LOLLIPOP:  # a clique, beside `size` isolated vertices
        return i >= size and j >= size
    return kind == COMPLETE


def family_graph(n, kind, size=1):
    return sl.implicit_graph(n, family, (kind, size))


def flat_cube(n, rng):
    """Points in the unit cube. A fourth, constant coordinate rules out the cell index."""
    return np.column_stack([rng.random((n, 3)), np.zeros(n)])


def python(code, **env):
    """Run code in a new interpreter, and return its output. An `env` value of None unsets it."""
    env = {key: value for key, value in (os.environ | env).items() if value is not None}
    process = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, cwd="/"
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


class Interrupter:
    """A progress bar that sends Ctrl-C to this process 0.2 seconds after a call has started.

    It installs Python's SIGINT handler, since a process started in the background ignores SIGINT.
    It pauses garbage collection, since Hypothesis's callback there would swallow the interrupt.
    """

    def __init__(self, **options):
        gc.disable()
        self.previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        self.timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
        self.timer.start()

    def update(self, queries):
        pass

    def close(self):
        self.timer.cancel()
        self.timer.join()
        signal.signal(signal.SIGINT, self.previous_handler)
        gc.enable()


class Slices:
    """A minimal chunked array, which only supports slices. `read` lists the length of each read."""

    def __init__(self, X):
        self.X = X
        self.shape = X.shape
        self.dtype = X.dtype
        self.read = []

    def __getitem__(self, rows):
        assert isinstance(rows, slice)
        self.read.append(len(self.X[rows]))
        return self.X[rows].copy()
