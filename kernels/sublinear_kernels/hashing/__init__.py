"""Sketches of items, and the search for neighbours among those that share a bucket."""
