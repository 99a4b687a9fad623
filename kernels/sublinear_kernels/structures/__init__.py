"""Heaps, adjacency arrays and trees of items, in memory that the caller allocates."""
