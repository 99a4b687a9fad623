"""Heaps, adjacency arrays, k-d trees, permutations and union-find, in the caller's memory."""
