"""Chooses the layout and quantizer that search an input fastest. The choice changes no answer.

Shorter codes are faster to compare, but let more pairs through to be measured exactly. A trial on a
sample counts those pairs, and the CPU's `rates` turn the counts into times, so nothing is timed.
"""

import math
from collections.abc import Iterable

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.metrics import JACCARD
from sublinear_kernels.scan.codes import Quantizer
from sublinear_kernels.scan.flat import N_MEASURED
from sublinear_kernels.scan.prefilter import BLOCK_SIZE

from . import quantizers
from .index import InMemoryScanner
from .inverted import InvertedTimes, PrefixFilter, estimate_costs
from .layouts import NO_PREFILTER, CellLayout, FlatLayout, Layout

_MIN_ITEMS_TO_PREFILTER = 64  # with fewer, most vector lanes would be idle
MIN_ITEMS_FOR_TRIAL = 8192  # with fewer items, a trial would cost more than a poor quantizer does
_MIN_COLUMNS_TO_INVERT = 64  # of fewer, none is rare enough
_MIN_NS_TO_INVERT = 2e7  # if measuring all pairs takes less, the flat index will do
_LINEAR_SEARCH_NS = 30.0  # for each entry of the rows; sketching it would take about as long
_FEW_QUERY_POINTS = 1024  # a flat index searches reference rows for so many before tokens are made
_EXPECTED_SEARCHES = 4  # a large search is assumed to be one of about this many
_ENCODINGS_PER_QUERY_POINT = 3  # how often a query point is assumed to be encoded


def has_cells(source: Source, radius: float) -> bool:
    """Whether the cell index can serve this input."""
    return source.metric.supports_cells and source.dims <= 3 and source.n < 2**31 and radius < 1e150


def choose_layout(source: Source, ids: OrderLike, radii: Floats, run: Run) -> Layout:
    """The layout for searches among `ids`, which may be in any order."""
    if has_cells(source, radii[-1]):
        return CellLayout(source.metric.formula, source.dims, radii, source.rounding_error)
    if layout := _sparse_layout(source, ids, radii[-1], run):
        return layout
    initial = _initial_layout(source, ids, radii[-1], run, n_items=len(ids))
    if len(ids) < MIN_ITEMS_FOR_TRIAL or not quantizers.axis_counts(source):
        return initial
    return _AdaptiveLayout(initial, source, ids, radii[-1])


def _sparse_layout(source: Source, ids: OrderLike, radius: float, run: Run) -> Layout | None:
    """The faster of the inverted and the flat layout, or None if the first is no option."""
    if not (isinstance(source.space, spaces.SparseRows) and len(ids)):
        return None
    n_pairs = len(ids) * (source.n - len(ids) / 2)
    # Tokens are made for all items, which a search among a small part of them would not repay.
    is_large = 2 * len(ids) > np.count_nonzero(np.diff(source.space.indptr[source.n_reference :]))
    is_large &= n_pairs * _distance_ns(source) > _MIN_NS_TO_INVERT
    is_large &= source.n_columns >= _MIN_COLUMNS_TO_INVERT
    may_invert = is_large if run.route.inverted is None else run.route.inverted
    if not (may_invert and (prefix_filter := PrefixFilter.of(source, radius, run))):
        return None
    costs = estimate_costs(prefix_filter, source, radius, _distance_ns(source), run)
    is_linear = costs.pair_ns * n_pairs <= _LINEAR_SEARCH_NS * len(source.space.data)
    is_linear &= len(ids) >= min(_FEW_QUERY_POINTS, source.n_reference)
    if is_linear or run.route.inverted:
        return prefix_filter.layout(costs.pair_ns, constant_time=is_linear, run=run)
    n_items = max(source.n, MIN_ITEMS_FOR_TRIAL)  # long rows need a trial, however few they are
    flat = _initial_layout(source, np.arange(source.n), radius, run, n_items)
    may_win = costs.nanoseconds(n_pairs) < flat.nanoseconds(len(ids), n_pairs)
    return _FlatUntilInverted(flat, prefix_filter, costs) if may_win else flat


class _FlatUntilInverted(FlatLayout):
    """Switches to the inverted index once the searches are long enough to pay for the tokens.

    An estimate may never need them. On character shingles, it gains 3.4 times.
    """

    def __init__(self, flat: FlatLayout, prefix_filter: PrefixFilter, costs: InvertedTimes) -> None:
        super().__init__(flat.quantizer, flat.refine_ns)
        self._prefix_filter = prefix_filter
        self._costs = costs
        self._inverted: Layout | None = None
        self._n_pairs = 0.0  # of the searches so far

    def nanoseconds(self, n_requests: int, n_pairs: float) -> float:
        return min(super().nanoseconds(n_requests, n_pairs), self._costs.nanoseconds(n_pairs))

    def best_for(self, n_requests: int, n_pairs: float, size: int, run: Run) -> Layout:
        self._n_pairs += n_pairs
        n_pairs = max(self._n_pairs, _EXPECTED_SEARCHES * n_pairs)
        flat_ns = super().nanoseconds(n_requests=0, n_pairs=n_pairs)
        if not self._inverted and self._costs.nanoseconds(n_pairs) < flat_ns:
            self._inverted = self._prefix_filter.layout(
                self._costs.pair_ns, constant_time=False, run=run
            )
        return self._inverted or self


def choose_quantizer(source: Source, ids: Indices, radius: float, run: Run, n: int) -> Quantizer:
    """The quantizer for searches among `n` items, of which `ids` are available as a sample."""
    return _initial_layout(source, ids, radius, run, n_items=n).quantizer


def _initial_layout(
    source: Source, ids: OrderLike, radius: float, run: Run, n_items: int
) -> FlatLayout:
    """A flat layout without principal axes: the winner of a trial, or else the default."""
    if not source.metric.prefilters or n_items < _MIN_ITEMS_TO_PREFILTER:
        return FlatLayout(NO_PREFILTER)
    n_blocks = min(16, math.isqrt(n_items) // 16, len(ids) // (2 * BLOCK_SIZE))
    trial_size = BLOCK_SIZE * n_blocks  # this many query points, and as many database points
    # One quantizer's trial may take at most half a percent of the remaining budget.
    with_trial = n_items >= MIN_ITEMS_FOR_TRIAL and 0 < 200 * trial_size**2 < run.queries_left
    sample = _even_sample(ids, 2 * trial_size if with_trial else min(48, len(ids)))
    options = quantizers.candidate_quantizers(source, sample)
    if not with_trial:
        return FlatLayout(next(options))
    return min(_run_trials(source, options, sample, radius, run), key=_pair_ns)


def _even_sample(ids: OrderLike, count: int, offset: int = 0) -> Indices:
    """Evenly spaced items, ordered so that each half of the sample spans all of `ids`."""
    sample = ids[offset :: len(ids) // count][:count]
    return frozen(np.concatenate([sample[::2], sample[1::2]]))


def _pair_ns(layout: FlatLayout) -> float:
    return layout.nanoseconds(n_requests=0, n_pairs=1.0)


def _run_trials(
    source: Source, options: Iterable[Quantizer], sample: Indices, radius: float, run: Run
) -> list[FlatLayout]:
    """Estimate `refine_ns` for each quantizer that could be the fastest, and return their layouts.

    A trial indexes one half of the sample, and searches it with the other half.
    """
    db_ids, query_ids = np.split(sample.copy(), 2)
    tried: list[FlatLayout] = []
    for layout in sorted(map(FlatLayout, options), key=_pair_ns):
        if tried and _pair_ns(layout) >= min(map(_pair_ns, tried)):
            break  # its prefilter alone is slower than the best so far, as are the later ones
        trial = Run.nested()
        masks = np.ones(len(query_ids), np.uint32)
        scanner = InMemoryScanner(source, layout, np.array([radius], float))
        index = scanner.fixed_index(db_ids, masks, trial)
        index.kernel_indexes = []
        for batch in np.split(query_ids, [16]):  # 16 query points can show that it is hopeless
            index.uncovered(batch, masks[: len(batch)], start=0, run=trial)
            n_measured = sum(int(each.scratch[N_MEASURED]) for each in index.kernel_indexes)
            refine_ns = n_measured / max(trial.queries, 1) * _distance_ns(source)
            if n_measured > 64 and refine_ns > 8 * _pair_ns(layout):
                break
        run.count(trial.queries)
        tried.append(FlatLayout(layout.quantizer, refine_ns))
    return tried


def _distance_ns(source: Source) -> float:
    """The estimated time of one exact distance."""
    space = source.rows
    if isinstance(space, spaces.SparseRows):
        return 200 + (2 if space.metric == JACCARD else 14) * len(space.data) / source.n
    return 100 + space.query_rows.shape[1] / 3


class _AdaptiveLayout(FlatLayout):
    """For long searches, switches to codes that are slower to make but faster to compare.

    On vectors of low rank, that gains 4.3 times.
    """

    def __init__(self, layout: FlatLayout, source: Source, ids: OrderLike, radius: float) -> None:
        super().__init__(layout.quantizer, layout.refine_ns)
        self._source = source
        self._ids = ids
        self._radius = radius
        self._candidates: list[_AdaptiveLayout] = []  # to switch between; they all share this list
        n_axes = quantizers.axis_counts(source)[-1]
        self._axes_ns = 1e7 + (0.15 * quantizers.PCA_SAMPLE_SIZE + n_axes) * source.dims * n_axes

    def _find_candidates(self, run: Run) -> None:
        """Find the principal axes, and try their quantizers and this one on the same sample."""
        pca_sample = _even_sample(self._ids, quantizers.PCA_SAMPLE_SIZE, offset=1)
        on_axes = quantizers.pca_quantizers(self._source, pca_sample)
        trial_sample = _even_sample(self._ids, 2048)
        candidates = [
            _AdaptiveLayout(layout, self._source, self._ids, self._radius)
            for options in (on_axes, [self.quantizer])
            for layout in _run_trials(self._source, options, trial_sample, self._radius, run)
        ]
        for layout in *candidates, self:
            layout._candidates = candidates

    def best_for(self, n_requests: int, n_pairs: float, size: int, run: Run) -> Layout:
        if not self._candidates:
            switch_ns = self._axes_ns + 2 * self.nanoseconds(n_requests=size, n_pairs=0)
            search_ns = self.nanoseconds(n_requests=0, n_pairs=n_pairs)
            if search_ns < 3 * switch_ns or run.queries_left < 1e9:
                return self
            self._find_candidates(run)
        n_encodings = _EXPECTED_SEARCHES * _ENCODINGS_PER_QUERY_POINT * n_requests
        n_pairs *= _EXPECTED_SEARCHES

        def ns_after_switch(candidate: FlatLayout) -> float:
            return candidate.nanoseconds(n_encodings + size, n_pairs)

        # This layout, but with its cost from the same trial as the others.
        current = next(each for each in self._candidates if each.quantizer is self.quantizer)
        faster = [each for each in self._candidates if _pair_ns(each) <= _pair_ns(current)]
        best = min(faster, key=ns_after_switch)
        worthwhile = ns_after_switch(best) < 0.9 * current.nanoseconds(n_encodings, n_pairs)
        return best if worthwhile else self
