"""The greedy independent set and its oracle."""
