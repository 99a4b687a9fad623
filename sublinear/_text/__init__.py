"""Turns raw text into sets: `shingles.py` is the public call, and `unicode.py` defines words."""
