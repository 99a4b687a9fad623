"""Out-of-core input: arrays and files that are read and validated one chunk at a time.

`detect.py` picks the subclass of `StoredRows` that reads each kind of array.
"""
