"""Heaps, adjacency arrays, k-d trees and permutations, in memory that the caller allocates."""
