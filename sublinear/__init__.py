"""Greedy independent set sizes and Steiner forest costs, without comparing all pairs."""
