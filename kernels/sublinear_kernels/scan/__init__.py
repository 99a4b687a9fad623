"""Exact neighbour search: a flat index behind a prefilter, and a grid for low dimensions.

Start with `interface.py` and `requests.py`. `flat.py` and `cells.py` are the two indexes.
`codes.py` quantises the points of a flat index, and `prefilter.py` compares their codes.
`probing.py` indexes the query points instead, for a pass over all rows.
"""
