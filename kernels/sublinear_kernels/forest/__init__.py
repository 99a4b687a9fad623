"""Steiner forests: sampled clusters, moat growing, pruning and local search."""
