"""The metrics that are not symmetric: `tokens.py` indexes them, and `greedy.py` decides."""
