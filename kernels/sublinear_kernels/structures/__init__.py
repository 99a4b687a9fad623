"""Heaps and adjacency arrays, in memory that the caller allocates."""
