"""Kernels for Steiner forests.

Building: `moats` (the primal-dual algorithm), `prune`, `shortest_paths` (a starting heuristic), and
`local_search` on a `rooted_forest`. A lower bound on graphs: `ascent` (dual ascent). On points:
`dendrogram` and `overlaps`, and for a few `partitions`. The clusters of sampled terminals:
`clusters`, `expand`.
"""
