"""The scan primitive, and the shelves that supply it: strips behind a sieve, and cells."""
