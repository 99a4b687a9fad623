"""Steiner forests: their estimate by levels and sampled clusters, their building, their bounds."""
