"""Neighbour search by locality-sensitive hashing (LSH), with a proved bound on missing a pair.

`families` and `projections` make sketches, `parameters` sizes the hash tables, and `joins` searches
them. `cost_model` and `planning` decide whether LSH pays, and `scanner` offers it to engines.
"""
