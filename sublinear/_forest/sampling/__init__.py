"""Bounds and estimates the cost of a forest from the clusters of randomly sampled terminals."""
