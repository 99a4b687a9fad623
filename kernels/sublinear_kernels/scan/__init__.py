"""Exact neighbour search: a flat index behind a prefilter, and a grid for low dimensions.

Start with `interface.py` and `requests.py`. `flat.py` and `cells.py` are those indexes.
`codes.py` quantises the points of a flat index, and `prefilter.py` compares their codes.
`probing.py` indexes the query points instead, for a pass over all rows. `inverted.py` and
`prefix_filter.py` serve sparse rows, and `kd_search.py` and `kd_join.py` search a k-d tree.
"""
