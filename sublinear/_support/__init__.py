"""Utilities for all layers: threads, budgets, option checks, temporary files, bounds and plots."""
