"""Out-of-core input: arrays and files that are read and validated one chunk at a time.

`detect.py` picks a reader for each kind of array, and all readers implement `StoredRows` in
`protocol.py`. `concatenated.py` joins `against` and `X` for deduplication.
"""
