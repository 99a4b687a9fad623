"""Heaps, adjacency arrays and k-d trees, in memory that the caller allocates."""
