"""Items in memory with a distance: a named metric, a precomputed matrix or a user's function."""
