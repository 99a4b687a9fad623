"""Finds, reads and writes data sets whose rows are spread over many Parquet or .npy files."""
