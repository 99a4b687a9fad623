"""Warns of input that is valid, but looks like a mistake. `table.py` lists every check."""
