"""Steiner forests: sampled clusters, moat growing, dual ascent, pruning and local search."""
