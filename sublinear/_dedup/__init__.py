"""Near-duplicate removal: the greedy MIS of a radius graph, and an estimate of its size."""
