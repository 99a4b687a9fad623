"""Deduplication as pure tasks on a Dask cluster. The rows stay on the workers."""
