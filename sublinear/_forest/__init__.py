"""Steiner forests: their estimate by levels and sampled clusters, and their building."""
