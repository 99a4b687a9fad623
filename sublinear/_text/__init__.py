"""Turns raw text into sets: `shingles.py` is the public call, and the others define its units."""
