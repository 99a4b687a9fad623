"""Other libraries' lists, frames and arrays, as NumPy arrays."""
