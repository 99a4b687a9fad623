"""Neighbour search among the terminals: by a k-d tree in low dimensions, or else by brute force."""
