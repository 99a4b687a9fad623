"""Rows that lie in many Parquet or .npy files: finding, reading and writing them."""
