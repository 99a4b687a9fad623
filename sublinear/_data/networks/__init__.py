"""Graphs that list their edges, their node labels, and what must be connected in them."""
