"""Steiner forests: building them, and bounding and estimating their cost by sampling."""
