"""Rows at the limits of their types. The second half of each array are near copies of the first."""

import numpy as np

MAX = np.finfo(np.float64).max


def _with_copies(rows, steps):
    return np.vstack([rows, rows + steps])


def _small(rng, n, dims):
    """Values of about 1, of which half are zero, and steps of about 0.01 that keep the zeros."""
    nonzero = rng.random((n, dims)) < min(0.5, 12 / dims)
    rows, steps = rng.normal(size=(2, n, dims)) * nonzero
    return rows, steps / 100


def scaled(scale, dtype=np.float64):
    def make(rng, n, dims):
        return (_with_copies(*_small(rng, n, dims)).clip(-4, 4) * scale).astype(dtype)

    return make


def huge_column(value):
    def make(rng, n, dims):
        X = _with_copies(*_small(rng, n, dims))
        X[:, 0] = value
        return X

    return make


def huge_last_rows(rng, n, dims):
    rows, steps = _small(rng, n, dims)
    rows[-4:, ::2] = [[1e15], [1e30], [1e200], [MAX]]
    return _with_copies(rows, steps)


def offset(rng, n, dims):
    return _with_copies(*_small(rng, n, dims)) + 1e13


def mixed(rng, n, dims):
    rows, steps = _small(rng, n, dims)
    return _with_copies(rows * 10.0 ** rng.integers(-20, 20, (n, dims)), steps)


def across_overflow(rng, n, dims):
    """In the last pairs, only the copy's difference from the median of column 0 overflows."""
    rows, steps = _small(rng, n, dims)
    rows *= 1e307
    steps *= 1e305
    rows[:, 0] = -MAX / 2
    rows[-4:, 0] = MAX / 2 - 1e303
    steps[-4:, 0] = 2e303
    return _with_copies(rows, steps)


def large_integers(dtype, start):
    """Only the last rows lie beyond 2**53, where a step of 1 may round to 0 or to 2 and more."""

    def make(rng, n, dims):
        rows = dtype(2**53) - rng.integers(1, 200, (n, dims)).astype(dtype)
        rows[-8:] = dtype(start) + rng.integers(4096, size=(8, dims)).astype(dtype)
        return _with_copies(rows, rng.integers(2, size=(n, dims)).astype(dtype))

    return make


EXTREMES = {
    "near the maximum": scaled(MAX / 4),
    "subnormal": scaled(1e-320),
    "tiny": scaled(1e-160),
    "large float32": scaled(8e37, np.float32),
    "subnormal float32": scaled(1e-42, np.float32),
    "large float16": scaled(16_000, np.float16),
    "subnormal float16": scaled(1e-5, np.float16),
    "a column of 1e15": huge_column(1e15),
    "a column of the maximum": huge_column(MAX),
    "huge last rows": huge_last_rows,
    "a common offset": offset,
    "mixed magnitudes": mixed,
    "across overflow": across_overflow,
    "int64": large_integers(np.int64, 2**53),
    "negative int64": large_integers(np.int64, -(2**63)),
    "uint64": large_integers(np.uint64, 2**64 - 5000),
}
