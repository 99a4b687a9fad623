"""The metrics that are not symmetric: `keys.py` indexes them, and `greedy.py` decides."""
