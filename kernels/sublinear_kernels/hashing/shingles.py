"""Hashes the shingles of texts in UTF-8: each run of `size` words, or of `size` code points.

Users store these hashes, so no constant and no step may change. With the finaliser `mix`:

    fold(xs) = mix(... mix(mix(SEED ^ xs[0]) ^ xs[1]) ... ^ xs[-1])

A word is the `fold` of its bytes, read as little-endian 64-bit numbers and padded with zeros. A
shingle is the top 63 bits of the `fold` of its words or code points, and at most `N_COLUMNS - 1`.
"""

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import highest_bit, stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

from .sketches import mix

N_COLUMNS = 2**63 - 1  # the widest matrix that SciPy allows
MAX_UNSORTED = 2048  # `sort_rows` needs longer rows to be sorted already
MAX_SIZE = 2**16  # of a shingle in a longer text, each of whose units is hashed that many times
END_OF_TEXT = 0xFF  # a byte that UTF-8 never has
PADDING = 8  # bytes after the last text

# What a code point is to a word: no part of it, only a later part of it, or any part.
SEPARATOR, MARK, LETTER = range(3)

_SEED = 0x243F6A8885A308D3  # the first fractional digits of pi


@inline
def _decode(utf8: Array, pos: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The code point that starts at a byte of valid UTF-8, and where the next one starts."""
    u64 = np.uint64
    lead = utf8[pos]
    if lead < 0x80:
        return u64(lead), pos + u64(1)
    length = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    code_point = lead & (0x7F >> length)
    for k in range(1, length):
        code_point = code_point << 6 | utf8[pos + u64(k)] & 0x3F
    return u64(code_point), pos + u64(length)


@inline
def _code_points(utf8: Array, pos: np.uint64, out: Array) -> tuple[int, np.uint64]:
    """List the code points of the text at `pos`. Returns how many, and where the text ends."""
    count = 0
    while utf8[pos] != END_OF_TEXT:
        out[np.uint64(count)], pos = _decode(utf8, pos)
        count += 1
    return count, pos


@inline
def _words(utf8: Array, pos: np.uint64, classes: Array, out: Array) -> tuple[int, np.uint64]:
    """The same for the hashes of its words. It first lists where each word starts and ends."""
    u64 = np.uint64
    n_edges = u64(0)
    in_word = u64(0)
    while utf8[pos] != END_OF_TEXT:
        out[n_edges] = pos
        code_point, pos = _decode(utf8, pos)
        was_in_word = in_word
        in_word = (classes[code_point] + was_in_word) >> u64(1)
        n_edges += in_word ^ was_in_word  # branch-free
    out[n_edges] = pos
    n_words = (np.int64(n_edges) + 1) // 2
    for k in range(n_words):
        out[k] = _hash_word(utf8, out[u64(2 * k)], out[u64(2 * k + 1)])
    return n_words, pos  # type: ignore[return-value]


@inline
def _hash_word(utf8: Array, pos: np.uint64, end: np.uint64) -> np.uint64:
    u64 = np.uint64
    state = u64(_SEED)
    while pos < end:
        chunk = u64(0)
        for k in range(8):  # compiles to one load
            chunk |= u64(utf8[pos + u64(k)]) << u64(8 * k)
        n_excess_bits = u64(64) - u64(8) * min(end - pos, u64(8))
        state = mix(state ^ (chunk << n_excess_bits >> n_excess_bits))
        pos += u64(8)
    return state


@inline
def _hash_windows(units: Array, size: int, scratch: Array, stop: Array) -> int:
    """Replace the leading units with the hashes of the shingles. Returns how many there are."""
    size = min(size, len(units))
    n_shingles = len(units) - max(size - 1, 0)
    for start in range(0, n_shingles, MAX_UNSORTED):
        if stopped(stop):
            return 0
        states = scratch[: min(MAX_UNSORTED, n_shingles - start)]
        for k in range(len(states)):
            states[k] = _SEED
        for offset in range(start, start + size):
            shifted = units[offset:]
            for k in range(len(states)):
                states[k] = mix(states[k] ^ shifted[k])
        hashes = units[start:]
        for k in range(len(states)):
            hashes[k] = min(states[k] >> np.uint64(1), np.uint64(N_COLUMNS - 1))
    return n_shingles


@lean_kernel
def hash_shingles(
    utf8: Array,
    size: int,
    lowercase: bool,
    classes: Array,
    scratch: Array,
    hashes: Array,
    counts: Array,
    stop: Array,
) -> int:
    """Write the hashes of each text's shingles in turn, and their `counts`. Returns the largest.

    Each text is followed by `END_OF_TEXT`. `lowercase` changes the ASCII letters of `utf8`.
    `classes` has the class of each code point, or is empty if the units are code points. `hashes`
    needs an entry for each byte of `utf8`. It returns -1 at a text for which `size` is too large.
    """
    for k in range(len(utf8) if lowercase else 0):
        utf8[k] |= np.uint8(32 if np.uint8(utf8[k] - 65) < 26 else 0)
    pos = np.uint64(0)
    n_hashes = 0
    max_count = 0
    for row in range(len(counts)):
        units = hashes[n_hashes:]
        if len(classes):
            n_units, end = _words(utf8, pos, classes, units)
        else:
            n_units, end = _code_points(utf8, pos, units)
        if MAX_SIZE < size < n_units:
            return -1
        counts[row] = _hash_windows(units[:n_units], size, scratch, stop)
        n_hashes += counts[row]
        max_count = max(max_count, counts[row])
        pos = end + np.uint64(1)
    return max_count


@inline
def _sort_uniform(hashes: Array, table: Array) -> None:
    """Sort uniform 63-bit numbers in linear expected time: by their top bits, then by insertion."""
    u64 = np.uint64
    n_bits = highest_bit(len(hashes)) + 2
    shift = u64(63 - n_bits)
    copy = table[: len(hashes)]
    offsets = table[MAX_UNSORTED : MAX_UNSORTED + (1 << n_bits)]
    for k in range(len(offsets)):
        offsets[k] = 0
    for k in range(len(hashes)):
        copy[k] = hashes[k]
        offsets[hashes[k] >> shift] += u64(1)
    total = u64(0)
    for k in range(len(offsets)):
        count = offsets[k]
        offsets[k] = total
        total += count
    for k in range(len(copy)):
        bucket = copy[k] >> shift
        hashes[offsets[bucket]] = copy[k]
        offsets[bucket] += u64(1)
    for k in range(1, len(hashes)):
        value = hashes[u64(k)]
        while k and hashes[u64(k - 1)] > value:
            hashes[u64(k)] = hashes[u64(k - 1)]
            k -= 1
        hashes[u64(k)] = value


@lean_kernel
def sort_rows(hashes: Array, counts: Array, scratch: Array) -> int:
    """Sort each text's hashes, and drop their repeats. Returns how many remain in all.

    `scratch` has `5 * MAX_UNSORTED` entries.
    """
    start = 0
    n_kept = 0
    for row in range(len(counts)):
        values = hashes[start : start + counts[row]]
        start += len(values)
        if 1 < len(values) <= MAX_UNSORTED:
            _sort_uniform(values, scratch)
        first = n_kept
        previous = np.uint64(N_COLUMNS)
        for k in range(len(values)):
            value = values[k]
            hashes[np.uint64(n_kept)] = value
            n_kept += value != previous
            previous = value
        counts[row] = n_kept - first
    return n_kept
