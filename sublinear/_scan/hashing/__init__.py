"""The scan primitive by hashing: it may miss a pair, with a chance that is computed."""
