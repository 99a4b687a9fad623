"""Arrays that are read, and checked, a chunk at a time."""
