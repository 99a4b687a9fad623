"""Numba kernels behind `sublinear`. They check no bounds, and they are not a public API."""
