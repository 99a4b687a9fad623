"""The paper's Algorithm 2, on explicit stacks.

    O(v):  for each u before v in the order:     <- a scan finds the next neighbour
               if u is adjacent to v and O(u):
                   return false
           return true

Vertices are named by rank. `advance` runs many such calls at once, each as far as it can go
without a scan. The caller then answers all the scans together, and calls `advance` again. Truth
values are masks of radii, so one call may serve several graphs on the same order.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.jit import Array, inline, lean_kernel

FRESH = -1  # as a cursor: this frame has not yet met the members of the greedy prefix
FREE, USED, CALLS = range(3)  # the counters: the first free frame, those in use, all pushes


class Memo(NamedTuple):
    """For each rank, the radii at which it may be a member, and those at which it surely is."""

    maybe: Array
    sure: Array


class Frames(NamedTuple):
    """One pool of frames for all stacks. A frame is a call O(vertex)."""

    vertex: Array
    asked: Array  # the radii that the caller wants
    pending: Array  # those for which no member neighbour has turned up
    cursor: Array  # the u of the loop
    hit: Array  # the radii at which u is adjacent, and O(u) is yet to be applied
    caller: Array  # the frame below, or -1; for a free frame, the next free one
    counters: Array


@inline
def _push(frames: Frames, vertex: int, asked: int, caller: int) -> int:
    frame = frames.counters[FREE]
    frames.counters[FREE] = frames.caller[frame]
    frames.counters[USED] += 1
    frames.counters[CALLS] += 1
    frames.vertex[frame], frames.caller[frame] = vertex, caller
    frames.asked[frame] = frames.pending[frame] = asked
    frames.cursor[frame], frames.hit[frame] = FRESH, 0
    return frame


@inline
def _apply(frames: Frames, frame: int, members: int) -> None:
    """O(u) has answered: v is out wherever u is in, and the loop moves on."""
    frames.pending[frame] &= ~(members & frames.hit[frame])
    frames.hit[frame] = 0
    frames.cursor[frame] += 1


@inline
def _run(frames: Frames, frame: int, memo: Memo, busy: Array, remember: bool) -> int:
    """Run one stack until it needs a scan or must wait. Returns its top frame, or -1 if done."""
    while True:
        v, u = frames.vertex[frame], frames.cursor[frame]
        if frames.hit[frame]:  # u is adjacent to v
            frames.pending[frame] &= ~(frames.hit[frame] & memo.sure[u])
            unknown = frames.hit[frame] & frames.pending[frame] & memo.maybe[u]
            if not unknown:
                _apply(frames, frame, np.uint32(0))
            elif busy[u]:  # another stack is at work on u; ranks fall, so it cannot wait for us
                return frame
            else:  # call O(u)
                busy[u] = remember
                frame = _push(frames, u, unknown, frame)
        elif frames.pending[frame] and u < v:  # the loop goes on
            return frame
        else:  # return
            members, caller = frames.pending[frame], frames.caller[frame]
            if remember:
                memo.maybe[v] &= members | ~frames.asked[frame]
                memo.sure[v] |= members
                busy[v] = False
            if caller < 0:  # the answer stays in the root's frame
                return -1
            frames.caller[frame], frames.counters[FREE] = frames.counters[FREE], frame
            frames.counters[USED] -= 1
            _apply(frames, caller, members)
            frame = caller


@lean_kernel
def advance(
    frames: Frames, tops: Array, memo: Memo, busy: Array, remember: bool, wanted: Array
) -> tuple[int, int, bool]:
    """Advance each stack, given by its top frame. The pool must have a free frame for each.

    Moves the unfinished stacks to the front of `tops`, and lists in `wanted` the frames that
    need a scan: the fresh ones if there are any, else the others. Returns both counts, and
    whether the frames are fresh.
    """
    live = count = 0
    fresh = False
    for stack in range(len(tops)):
        frame = _run(frames, tops[stack], memo, busy, remember)
        if frame < 0:
            continue
        tops[live] = frame
        live += 1
        if frames.cursor[frame] == FRESH and not fresh:
            fresh, count = True, 0
        if not frames.hit[frame] and fresh == (frames.cursor[frame] == FRESH):
            wanted[count] = frame
            count += 1
    return live, count, fresh
