"""Refuses input that can be read literally, but looks like a mistake. `check=False` skips these."""
