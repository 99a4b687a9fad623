"""Other libraries' lists, frames, tensors and geometries, as NumPy arrays."""
