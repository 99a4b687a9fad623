"""Converts lists, data frames, tensors and geometries of other libraries to NumPy arrays."""
