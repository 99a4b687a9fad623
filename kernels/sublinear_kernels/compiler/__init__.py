"""Compile options, the disk cache, and machine operations that Numba lacks."""
