"""Graphs with explicit edges, their node labels, Steiner forest demands, and STP files."""
