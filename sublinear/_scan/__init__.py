"""Batched neighbour search: its interfaces, and the exact indexes in memory.

`protocols.py` has the interfaces, and `index.py` drives the search kernels. `layouts.py` sets up
the two kinds of kernel index, `quantizers.py` trains quantizers, and `tuning.py` picks the fastest.
`hashing/` implements the same interfaces by LSH, and `streaming/` by passes over the rows.
`batches.py` searches under a function that takes many pairs at once.
`kd_tree.py` builds the k-d tree that clusters and forests search.
"""
