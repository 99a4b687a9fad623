"""Items in memory with a distance: rows under a metric, tables and users' functions."""
