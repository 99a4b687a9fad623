"""Converts what users pass in memory into checked arrays, items and networks."""
