"""Deduplication on a Dask cluster. The rows stay on the workers, and any task can be rerun.

A row's *position* is its index in the greedy order: first the reference rows, then those of `X`.
"""
