"""Neighbour search by locality-sensitive hashing (LSH), with a proved bound on missing a pair.

`families` makes sketches, and `joins` searches them: through hash tables, which `parameters` sizes,
or through `bitmaps`. `planning` decides whether LSH pays, and `scanner` offers it to engines.
"""
