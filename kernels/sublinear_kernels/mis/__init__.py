"""Kernels for the greedy maximal independent set (MIS) and for its membership oracle.

| In the paper                   | Here                                                          |
|--------------------------------|---------------------------------------------------------------|
| Algorithm 1, the list oracle   | `lists.oracle_on_lists`                                       |
| Algorithm 2, the matrix oracle | `oracle.advance`                                              |
| Algorithm 4, lines 6 to 12     | `greedy.greedy_prefix`; on lists, `lists.greedy_on_lists`     |

Algorithm 3 and the rest of Algorithm 4 are Python, in `sublinear/paper/_mis.py`. `paths.py` and
`truncated_lists.py` run the same greedy on shortest-path distances and on the output of LSH joins.
"""
