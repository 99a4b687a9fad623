"""Neighbour search by locality-sensitive hashing (LSH), with a proved bound on missing a pair.

`families` and `projections` make sketches, and `joins` searches them: through hash tables, which
`parameters` sizes, or through `bitmaps`. `cost_model` and `planning` decide whether LSH pays, and
`scanner` offers it to engines.
"""
