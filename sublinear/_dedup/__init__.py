"""Near-duplicates: the greedy MIS of a radius graph, an estimate of its size, and clusters."""
