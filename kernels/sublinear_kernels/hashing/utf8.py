"""Reads texts in UTF-8: replaces their characters, and lists their words or their code points.

A batch is one array of bytes, in which `END_OF_TEXT` follows each text. All rules of Unicode come
from the caller, as tables by code point.
"""

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

END_OF_TEXT = 0xFF  # a byte that UTF-8 never has

# In place of the length of a character's replacement.
UNCHANGED = -1
BY_CALLER = -2  # the caller must replace the whole text

SPACE = 0  # the class of white space, and the state in which a text starts
MAX_CLASSES = 16
MAX_STATES = 8  # so that their transitions fit in 64 bits


@inline
def _decode(utf8: Array, pos: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The code point that starts at a byte of valid UTF-8, and where the next one starts.

    `END_OF_TEXT` is read as the control character DEL.
    """
    u64 = np.uint64
    lead = utf8[pos]
    if np.int8(lead) >= -1:  # ASCII, or END_OF_TEXT
        return u64(lead & 0x7F), pos + u64(1)
    code_point = lead << 6 | utf8[pos + u64(1)] & 0x3F
    if lead < 0xE0:
        return u64(code_point & 0x7FF), pos + u64(2)
    code_point = code_point << 6 | utf8[pos + u64(2)] & 0x3F
    if lead < 0xF0:
        return u64(code_point & 0xFFFF), pos + u64(3)
    return u64((code_point << 6 | utf8[pos + u64(3)] & 0x3F) & 0x1FFFFF), pos + u64(4)


@lean_kernel
def replace_characters(utf8: Array, replacements: Array, lengths: Array, by_caller: Array) -> None:
    """Replace each character `c` by `replacements[c, :lengths[c]]`, which must be no longer.

    It works in place, and never replaces ASCII. `by_caller` has an entry for each text, which is
    set if the text has a character whose length is `BY_CALLER`.
    """
    u64 = np.uint64
    pos = u64(0)
    n_written = u64(0)
    for row in range(len(by_caller)):
        while utf8[pos] != END_OF_TEXT:
            if utf8[pos] < 0x80:
                utf8[n_written] = utf8[pos]
                n_written += u64(1)
                pos += u64(1)
                continue
            code_point, end = _decode(utf8, pos)
            length = lengths[code_point]
            if length == BY_CALLER:
                by_caller[row] = True
            while length == UNCHANGED and pos < end:
                utf8[n_written] = utf8[pos]
                n_written += u64(1)
                pos += u64(1)
            for k in range(length):
                utf8[n_written] = replacements[code_point, k]
                n_written += u64(1)
            pos = end
        utf8[n_written] = END_OF_TEXT
        n_written += u64(1)
        pos += u64(1)


@inline
def list_code_points(
    utf8: Array, pos: np.uint64, classes: Array, out: Array
) -> tuple[int, np.uint64]:
    """List the code points of the text at `pos`. Returns how many, and where the text ends.

    A run of the class `SPACE` is one space, or nothing if it is at either end.
    """
    count = 0
    after_space = True
    while utf8[pos] != END_OF_TEXT:
        code_point, pos = _decode(utf8, pos)
        is_space = classes[code_point] == SPACE
        out[np.uint64(count)] = np.uint64(32) if is_space else code_point
        count += not (is_space & after_space)  # branch-free
        after_space = is_space
    return count - (after_space and count > 0), pos


@inline
def list_words(
    utf8: Array, pos: np.uint64, classes: Array, transitions: Array, edges: Array
) -> tuple[int, np.uint64]:
    """The same for words, each of which has two `edges`: where it starts, and where it ends.

    This is a finite automaton. For the classes of a character and of the next, `transitions` has
    a byte for each state, as one number, so that no load waits for the state. The byte's low 6 bits
    are 8 times the new state. The others count the edges before the character, which are 2 if one
    word ends there and another starts.
    """
    u64 = np.uint64
    n_edges = u64(0)
    transition = u64(8 * SPACE)
    code_point, next_pos = _decode(utf8, pos)
    current = classes[code_point]
    while utf8[pos] != END_OF_TEXT:
        edges[n_edges] = pos
        edges[n_edges + u64(1)] = pos
        pos = next_pos
        code_point, next_pos = _decode(utf8, pos)
        following = classes[code_point]
        transition = transitions[u64(MAX_CLASSES * current + following)] >> (transition & u64(63))
        n_edges += transition >> u64(6) & u64(3)
        current = following
    edges[n_edges] = pos
    return (np.int64(n_edges) + 1) // 2, pos  # type: ignore[return-value]
