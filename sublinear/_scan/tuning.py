"""Picks the layout and sieve that will scan an input fastest. The choice changes no answer."""

import math

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.distance import spaces
from sublinear_kernels.scan import prefilter
from sublinear_kernels.scan.codes import Quantizer

from . import quantizers
from .index import InMemoryScanner
from .layouts import NO_PREFILTER, CellLayout, FlatLayout, Layout

_FEWEST_TO_SIEVE = 64  # below this, most vector lanes would be spare
FEWEST_TO_TRY = 8192  # below this, trying sieves would cost more than a poor one
_REPEATS = 4  # a large scan is taken as one of about this many
_ENCODINGS = 3  # of each item that asks


def has_cells(source: Source, radius: float) -> bool:
    """Whether the cell index serves this input."""
    return source.metric.cells and source.dims <= 3 and source.n < 2**31 and radius < 1e150


def choose_layout(source: Source, ids: Indices, radii: Floats, run: Run) -> Layout:
    """The layout for scans among `ids`, which are in no particular order."""
    if has_cells(source, radii[-1]):
        return CellLayout(source.metric.formula, source.dims, radii, source.rounding_error)
    first = _first_choice(source, ids, radii[-1], run, len(ids))
    if len(ids) < FEWEST_TO_TRY or not quantizers.axes_for(source):
        return first
    return _Tuned(first, _Rivals(source, ids, radii[-1], first))


def choose_quantizer(source: Source, ids: Indices, radius: float, run: Run, n: int) -> Quantizer:
    """The sieve for scans among `n` items, of which `ids` are at hand."""
    return _first_choice(source, ids, radius, run, n).quantizer


def _first_choice(source: Source, ids: Indices, radius: float, run: Run, n: int) -> FlatLayout:
    """Weighs each sieve's cost against that of the pairs that it lets through on a sample."""
    if not source.metric.prefilters or n < _FEWEST_TO_SIEVE:
        return FlatLayout(NO_PREFILTER)
    side = prefilter.BLOCK_SIZE * min(
        16, math.isqrt(n) // 16, len(ids) // (2 * prefilter.BLOCK_SIZE)
    )
    trial = n >= FEWEST_TO_TRY and 0 < 200 * side**2 < run.queries_left
    sample = _spread_out(ids, 2 * side if trial else min(48, len(ids)))
    options = quantizers.options(source, sample)
    if not trial:
        return FlatLayout(options[0])
    return min(_tried(source, options, sample, radius, run), key=_per_pair)


def _spread_out(ids: Indices, count: int, first: int = 0) -> Indices:
    """Evenly spaced items, such that each half of them spans all `ids`."""
    some = ids[first :: len(ids) // count][:count]
    return frozen(np.concatenate([some[::2], some[1::2]]))


def _per_pair(layout: FlatLayout) -> float:
    return layout.nanoseconds(0, 1.0)


def _tried(
    source: Source, options: list[Quantizer], sample: Indices, radius: float, run: Run
) -> list[FlatLayout]:
    """The options that might be the fastest, each with its cost when half the sample meets the
    other half. A few askers are enough to condemn one."""
    found, (targets, askers) = list[FlatLayout](), np.split(sample.copy(), 2)
    for layout in sorted(map(FlatLayout, options), key=_per_pair):
        if found and _per_pair(layout) >= min(map(_per_pair, found)):
            break
        trial, ones = Run.inside(None, UNLIMITED), np.ones(len(askers), np.uint32)
        index = InMemoryScanner(source, layout, np.array([radius], float)).fixed_index(
            targets, ones, trial
        )
        index.measured = []
        for some in np.split(askers, [16]):
            index.uncovered(some, ones[: len(some)], 0, trial)
            recheck = sum(index.measured) / trial.queries * _recheck(source)
            if sum(index.measured) > 64 and recheck > 8 * _per_pair(layout):
                break
        run.count(trial.queries)
        found.append(FlatLayout(layout.quantizer, recheck))
    return found


def _recheck(source: Source) -> float:
    """The nanoseconds of measuring one pair."""
    space = source.rows
    if isinstance(space, spaces.SparseRows):
        return 100 + 7 * len(space.data) / source.n
    return 100 + space.query_rows.shape[1] / 3


class _Rivals:
    """The layouts of one input. Those on principal axes are tried once there is work enough."""

    def __init__(self, source: Source, ids: Indices, radius: float, first: FlatLayout) -> None:
        self._trial = source, ids, radius, first.quantizer
        self.layouts: list[_Tuned] = []
        most = quantizers.axes_for(source)[-1]
        self.price = (
            1e7 + (0.15 * quantizers.AXES_SAMPLE + most) * source.dims * most
        )  # nanoseconds

    def find(self, run: Run) -> None:
        source, ids, radius, first = self._trial
        axes = quantizers.on_principal_axes(source, _spread_out(ids, quantizers.AXES_SAMPLE, 1))
        sample = _spread_out(ids, 2048)
        tried = [
            *_tried(source, axes, sample, radius, run),
            *_tried(source, [first], sample, radius, run),
        ]
        self.layouts = [_Tuned(layout, self) for layout in tried]


class _Tuned(FlatLayout):
    """A layout that gives way to a rival whose codes are dearer to make, but faster to scan."""

    def __init__(self, layout: FlatLayout, rivals: _Rivals) -> None:
        super().__init__(layout.quantizer, layout.recheck)
        self._rivals = rivals

    def for_work(self, requests: int, pairs: float, size: int, run: Run) -> Layout:
        rivals, requests = self._rivals, _REPEATS * _ENCODINGS * requests
        if not rivals.layouts:
            price = rivals.price + 2 * self.nanoseconds(size, 0)
            if self.nanoseconds(0, pairs) < 3 * price or run.queries_left < 1e9:
                return self
            rivals.find(run)
        pairs *= _REPEATS
        own = next(rival for rival in rivals.layouts if rival.quantizer is self.quantizer)
        faster = [rival for rival in rivals.layouts if _per_pair(rival) <= _per_pair(own)]
        best = min(faster, key=lambda rival: rival.nanoseconds(requests + size, pairs))
        gains = best.nanoseconds(requests + size, pairs) < 0.9 * own.nanoseconds(requests, pairs)
        return best if gains else self
