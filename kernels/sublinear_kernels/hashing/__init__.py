"""Kernels for locality-sensitive hashing (LSH): sketches, and joins by hash tables or by bitmaps.

A *sketch* is a string of 64-bit words. It is stored in *segments* of `SEGMENT_WORDS` words, so that
word `w` of an item is `sketches[w // SEGMENT_WORDS, item, w % SEGMENT_WORDS]`. The first segment is
the *sketch prefix*, which is all that the inner loop on a bucket reads. A sketch of a single word
has one segment of one word.

A join names its items by their *positions* in the greedy order. Its input is a list of *entries*:
an entry is twice a position, plus 1 if that item is a query point.

Hot loops cast indices to uint64, which spares them Numba's test for negative indices.
"""
