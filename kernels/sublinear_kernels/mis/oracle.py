"""The paper's Algorithm 2, the MIS oracle for the adjacency matrix model, on explicit stacks.

    O(v):
    1   let k be the rank of v                   <- vertices are named by rank, so k is v
    2   for each u of a rank below k:            <- lines 2 and 3 are a scan by the caller,
    3       if u is adjacent to v:                  which finds the next neighbour
    4           if O(u):
    5               return false
    6   return true

For a random order and a random vertex, it evaluates O(n) pairs on average (Lemma 3.8).

`advance` runs many such calls at once, each as far as it can go without a scan. The caller then
answers all the scans together, and calls `advance` again. Truth values are radius masks, so one
call may serve several graphs on the same order. Unlike the paper's oracle, this one can memoise.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.distance.embedding import hash_to_range

NEW_FRAME = -1  # as a cursor: the vertex is yet to be tested against the greedy prefix's members
NO_RANK = -1  # in an empty slot

# The entries of `Frames.counters`: the first free frame, the frames in use, and all calls so far.
FIRST_FREE, N_USED, N_CALLS = range(3)


class Memo(NamedTuple):
    """For each rank, the radii at which it may be a member, and those at which it surely is."""

    maybe: Array
    sure: Array


class Slots(NamedTuple):
    """Where each rank is in the memo. An estimate on very many ranks needs only a few of them."""

    n_dense: int  # the ranks below this are their own slots
    keys: Array  # a hash table of the other ranks in use, whose slots follow; a power of two
    n_used: Array  # one counter of those


class Frames(NamedTuple):
    """One pool of frames for all stacks. A frame is one call O(v)."""

    vertex: Array  # v
    asked: Array  # the radii at which the caller wants the answer
    pending: Array  # those of them at which no neighbour has turned out to be a member so far
    cursor: Array  # the u of line 2
    adjacent: Array  # the radii at which u is adjacent to v; 0 unless line 4 is due
    caller: Array  # the frame below, or -1; for a free frame, the next free one
    counters: Array


@inline
def _slot(slots: Slots, rank: int, claim: bool) -> int:
    """A rank's slot, by linear probing. A new rank finds an empty one, which it may `claim`."""
    if rank < slots.n_dense:
        return rank
    k = hash_to_range(rank, len(slots.keys))
    while slots.keys[k] != rank and slots.keys[k] != NO_RANK:
        k = (k + 1) & (len(slots.keys) - 1)
    if claim and slots.keys[k] == NO_RANK:
        slots.keys[k] = rank
        slots.n_used[0] += 1
    return slots.n_dense + k


@lean_kernel
def find_slots(slots: Slots, ranks: Array, claim: bool, out: Array) -> None:
    """The slot of each rank. The table must have room for those that `claim` one."""
    for k in range(len(ranks)):
        out[k] = _slot(slots, ranks[k], claim)


@inline
def _push(frames: Frames, vertex: int, asked: int, caller: int) -> int:
    """Start the call O(vertex) in a free frame, and return that frame."""
    frame = frames.counters[FIRST_FREE]
    frames.counters[FIRST_FREE] = frames.caller[frame]
    frames.counters[N_USED] += 1
    frames.counters[N_CALLS] += 1
    frames.vertex[frame] = vertex
    frames.caller[frame] = caller
    frames.asked[frame] = asked
    frames.pending[frame] = asked
    frames.cursor[frame] = NEW_FRAME
    frames.adjacent[frame] = 0
    return frame


@inline
def _apply_answer(frames: Frames, frame: int, answer: int) -> None:
    """Line 5 at the radii where u is adjacent and O(u) is true. Then the loop moves past u."""
    frames.pending[frame] &= ~(answer & frames.adjacent[frame])
    frames.adjacent[frame] = 0
    frames.cursor[frame] += 1


@inline
def _run_stack(
    frames: Frames, frame: int, memo: Memo, slots: Slots, busy: Array, memoise: bool
) -> int:
    """Run one stack until it needs a scan or must wait. Returns its top frame, or -1 if done."""
    while True:
        v = frames.vertex[frame]
        u = frames.cursor[frame]
        if frames.adjacent[frame]:  # line 4, first from the memo
            slot = _slot(slots, u, True)
            frames.pending[frame] &= ~(frames.adjacent[frame] & memo.sure[slot])
            unknown = frames.adjacent[frame] & frames.pending[frame] & memo.maybe[slot]
            if not unknown:
                _apply_answer(frames, frame, np.uint32(0))
            elif busy[slot]:
                # Wait for the stack that is computing O(u). Calls only go to lower ranks, so that
                # stack cannot be waiting for this one.
                return frame
            else:  # call O(u)
                busy[slot] = memoise
                frame = _push(frames, u, unknown, frame)
        elif frames.pending[frame] and u < v:  # lines 2 and 3 need a scan
            return frame
        else:  # line 6 at the radii that are still pending, and line 5 at the others
            answer = frames.pending[frame]
            caller = frames.caller[frame]
            if memoise:
                slot = _slot(slots, v, True)
                memo.maybe[slot] &= answer | ~frames.asked[frame]
                memo.sure[slot] |= answer
                busy[slot] = False
            if caller < 0:  # the answer stays in the root's frame, which is never freed
                return -1
            frames.caller[frame] = frames.counters[FIRST_FREE]
            frames.counters[FIRST_FREE] = frame
            frames.counters[N_USED] -= 1
            _apply_answer(frames, caller, answer)
            frame = caller


@lean_kernel
def advance(
    frames: Frames,
    tops: Array,
    memo: Memo,
    slots: Slots,
    busy: Array,
    memoise: bool,
    to_scan: Array,
) -> tuple[int, int, bool]:
    """Advance each stack, given by its top frame. There must be a free frame and slot for each.

    `busy` marks the slots that are on some stack, if `memoise` is set. The unfinished stacks move
    to the front of `tops`. `to_scan` gets the frames that need a scan: the new frames if there are
    any, and else the others. Returns the number of unfinished stacks, the number of frames to
    scan, and whether those frames are new.
    """
    n_running = 0
    n_to_scan = 0
    any_new = False
    for stack in range(len(tops)):
        frame = _run_stack(frames, tops[stack], memo, slots, busy, memoise)
        if frame < 0:
            continue
        tops[n_running] = frame
        n_running += 1
        is_new = frames.cursor[frame] == NEW_FRAME
        if is_new and not any_new:  # the older frames listed so far wait for a later round
            any_new = True
            n_to_scan = 0
        if not frames.adjacent[frame] and is_new == any_new:
            to_scan[n_to_scan] = frame
            n_to_scan += 1
    return n_running, n_to_scan, any_new
