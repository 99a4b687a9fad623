"""Inputs and checks that several test modules share."""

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

NAMES = sorted(METRICS)
ON_COORDINATES = ["euclidean", "manhattan", "chebyshev", "cosine", "angular", "hamming"]


def rows_for(metric, n, dims, rng):
    """Clumpy rows that suit the metric, with some repeats and some rows of zeros."""
    X = rng.normal(size=(n // 4 + 1, dims))[rng.integers(n // 4 + 1, size=n)]
    X += 0.4 * rng.normal(size=(n, dims))
    X[rng.integers(n, size=n // 20)] = X[rng.integers(n, size=n // 20)]
    X[rng.integers(n, size=n // 50)] = 0
    if metric in ("haversine", "great_circle"):
        degrees = np.column_stack([90 * np.sin(X[:, 0]), 150 * X[:, -1]])
        return degrees if metric == "great_circle" else np.radians(degrees)
    if metric.startswith("bit_"):
        return np.packbits(X > 0.5, axis=1)
    if metric == "weighted_jaccard":
        return np.maximum(np.round(3 * X) if dims % 2 else X, 0)
    return {"hamming": np.round(X), "jaccard": X > 0.5, "tanimoto": X > 0.5}.get(metric, X)


def radius_for(gaps, share):
    """A radius that about this share of the pairs is within, and that no distance is close to."""
    values = np.unique(gaps)
    at = min(np.searchsorted(values, np.quantile(gaps, share)), len(values) - 2)
    while at < len(values) - 2 and values[at + 1] - values[at] < 1e-7 * values[at + 1] + 1e-7:
        at += 1
    return (values[at] + values[at + 1]) / 2


def members(X, radius, metric):
    """The rows that the greedy keeps, from the first on."""
    graph = sl.radius_graph(X, radius, metric)
    return sl.greedy_mis(graph, order=range(graph.n)).tolist()


def all_distances(source):
    """The square matrix of a source's exact distances."""
    with Run() as run:
        return source.measure(np.indices((source.n,) * 2).reshape(2, -1), run).reshape(
            source.n, source.n
        )


def check_graph(graph, adjacent, seed=0, **options):
    """The greedy MIS, the oracle and the estimate all agree with the naive greedy."""
    n, rng = len(adjacent), np.random.default_rng(seed)
    order = rng.permutation(n)
    members = naive.greedy(adjacent, order)
    assert np.array_equal(sl.greedy_mis(graph, order=order, **options), members)
    oracle = sl.MISOracle(graph, order=order, **options)
    for some in np.split(rng.permutation(n), [1, n // 20 + 1]):  # few questions, so short prefixes
        assert np.array_equal(oracle.contains(some), np.isin(some, members))
    result = sl.estimate_mis(graph, eps=0.8, delta=1e-3, order=order, rng=seed, **options)
    assert result.lower <= len(members) <= result.upper


EMPTY, COMPLETE, STAR, PATH, CLIQUES, RANDOM, LOLLIPOP = range(7)


@numba.njit
def family(i, j, kind, size):
    """Graphs on any number of vertices, in one function so that kernels compile once."""
    if kind == STAR:
        return i == 0 or j == 0
    if kind == PATH:
        return abs(i - j) == 1
    if kind == CLIQUES:
        return i // size == j // size
    if kind == RANDOM:  # G(n, 1 / size)
        mixed = (min(i, j) * 0x2545F4914F6CDD1D) ^ (max(i, j) * 0x1E3779B97F4A7C15)
        return ((mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D >> 24) % size == 0
    if kind == LOLLIPOP:  # a clique, beside `size` isolated vertices
        return i >= size and j >= size
    return kind == COMPLETE


def family_graph(n, kind, size=1):
    return sl.implicit_graph(n, family, (kind, size))


def flat_cube(n, rng):
    """The unit cube with a fourth, constant coordinate: the same graph, but no cell index."""
    return np.column_stack([rng.random((n, 3)), np.zeros(n)])


def python(code, **env):
    """What a new interpreter prints. A variable that is None is left out of its environment."""
    env = {key: value for key, value in (os.environ | env).items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, cwd="/"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Interrupter:
    """A progress bar that sends Ctrl-C soon after a call has got going.

    It installs the handler, since a process that was started in the background ignores SIGINT.
    """

    def __init__(self, **options):
        self.handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        self.timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
        self.timer.start()

    def update(self, queries):
        pass

    def close(self):
        self.timer.cancel()
        self.timer.join()
        signal.signal(signal.SIGINT, self.handler)


class Slices:
    """The least that a chunked array is. It counts the rows that are read."""

    def __init__(self, X):
        self.X, self.shape, self.dtype, self.read = X, X.shape, X.dtype, []

    def __getitem__(self, rows):
        assert isinstance(rows, slice)
        self.read.append(len(self.X[rows]))
        return self.X[rows].copy()
