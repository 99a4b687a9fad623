"""Searches SimHash sketches through a bit-sliced index, by the bits that each query point selects.

A *block* is `BLOCK_ROWS` database points. Transposing their sketches gives a *bitmap* for each bit
of the sketch. A query point reads only the bitmaps of its *selected bits*, where its projections
are farthest from zero, and where a neighbour is therefore least likely to differ. The points that
differ in few of those bits are its candidates, and go on to the tests of `candidates.py`.

Bit `i` of word `w` has the bitmap `bitmaps[i, w * BITMAP_WORDS :][:BITMAP_WORDS]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import lowest_bit, stopped
from sublinear_kernels.compiler.jit import Array, helper, lean_kernel
from sublinear_kernels.distance.spaces import Space

from .candidates import Join, insert_if_neighbour, sketches_are_close
from .tiles import BITMAP_WORDS, SEGMENT_WORDS, match_bitmaps, transpose_bits

BLOCK_ROWS = 64 * BITMAP_WORDS

_MAX_MATCHES = 32  # that one call of `match_bitmaps` lists


class BitmapBuffers(NamedTuple):
    """One thread's scratch space."""

    bitmaps: Array  # of a block; the last of its 65 rows has the two constant bitmaps
    matches: Array  # the two outputs of `match_bitmaps`
    candidates: Array


def blank_scratch(words: int, zeros: Callable[..., Array]) -> BitmapBuffers:
    """Allocate the scratch space for sketches of this many words. `zeros` should align it."""
    bitmaps = zeros((65, words * BITMAP_WORDS), np.uint64)
    bitmaps[-1, :BITMAP_WORDS] = 2**64 - 1
    candidates = zeros((_MAX_MATCHES, BITMAP_WORDS), np.int64)
    return BitmapBuffers(bitmaps, np.empty(_MAX_MATCHES, np.int64), candidates)


def constant_offsets(words: int) -> Array:
    """The offsets of a bitmap of ones and of one of zeros, which stand for unused bits."""
    return BITMAP_WORDS * (64 * words + np.arange(2))


def bitmap_offsets(words: int) -> Array:
    """For each bit of a sketch, the offset of its bitmap in the flattened `bitmaps`."""
    word, bit = np.divmod(np.arange(64 * words), 64)
    return BITMAP_WORDS * (bit * words + word)


@helper
def _transpose(sketches: Array, block: Array, bitmaps: Array) -> None:
    """Make the bitmaps of a block of entries. The bits past its last entry are undefined."""
    u64 = np.uint64
    for segment in range(len(sketches)):
        for k in range(len(block)):
            sketch = sketches[segment, u64(block[k] >> 1)]
            first = u64(segment * SEGMENT_WORDS * BITMAP_WORDS + (k >> 6))
            for w in range(SEGMENT_WORDS):
                bitmaps[u64(k & 63), first + u64(w * BITMAP_WORDS)] = sketch[w]
    for column in range(0, bitmaps.shape[1], BITMAP_WORDS):
        transpose_bits(bitmaps, column)


@helper
def _verify(
    space: Space, join: Join, positions: Array, block: Array, scratch: BitmapBuffers, n_matches: int
) -> int:
    """Insert the neighbours among the candidates of some matches. Returns the pairs tested."""
    u64 = np.uint64
    n_tested = 0
    for k in range(n_matches):
        v = positions[u64(scratch.matches[k] >> BITMAP_WORDS)]
        nonzero_words = scratch.matches[k] & (1 << BITMAP_WORDS) - 1
        neighbours = join.lists[u64(v)]
        while nonzero_words:
            w = lowest_bit(nonzero_words)
            nonzero_words &= nonzero_words - 1
            rows = scratch.candidates[k, u64(w)]
            while rows:
                row = 64 * w + lowest_bit(rows)
                rows &= rows - 1
                u = np.int64(block[u64(row)] >> 1) if row < len(block) else v
                if u >= neighbours[u64(join.n_neighbours - 1)]:  # as are all later candidates
                    nonzero_words = 0
                    break
                n_tested += 1
                if sketches_are_close(join, v, u):
                    insert_if_neighbour(space, join, v, u)
    return n_tested


@lean_kernel
def search_bitmaps(
    space: Space,
    join: Join,
    positions: Array,
    selected: Array,
    limit: int,
    entries: Array,
    scratch: BitmapBuffers,
    stop: Array,
) -> int:
    """Update the lists of the query points at the ascending `positions`, from all the `entries`.

    `selected` and `limit` are as in `match_bitmaps`. Returns the queries made. A candidate counts
    as one, and so does each sketch prefix's worth of bits that the bitmaps compare.
    """
    n_evals = 0
    look_up_evals = selected.shape[1] * BITMAP_WORDS // SEGMENT_WORDS
    n_finished = 0  # the leading query points whose lists no later entry can enter
    for offset in range(0, len(entries), BLOCK_ROWS):
        block = entries[offset : offset + BLOCK_ROWS]
        while (
            n_finished < len(positions)
            and join.lists[positions[n_finished], join.n_neighbours - 1] <= block[0] >> 1
        ):
            n_finished += 1
        if n_finished == len(positions) or stopped(stop):
            break
        _transpose(join.sketches, block, scratch.bitmaps)
        n_evals += look_up_evals * (len(positions) - n_finished)
        reached = n_finished
        while reached < len(positions):
            reached, n_matches = match_bitmaps(
                scratch.bitmaps, selected, reached, limit, scratch.matches, scratch.candidates
            )
            n_evals += _verify(space, join, positions, block, scratch, n_matches)
    return n_evals
