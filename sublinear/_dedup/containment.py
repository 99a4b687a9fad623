"""Deduplicates under "contained_in" and "contains", which need a search of their own.

They are not symmetric, so no other index serves them. Under "contained_in", a row is the *subset*,
and the reference rows and kept rows are the *supersets*. Under "contains" it is the reverse.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sublinear._data.containers.arrays import row_slices
from sublinear._data.items.source import Source
from sublinear._input.duplicates import Corpus
from sublinear._mis.estimator import SizeEstimate
from sublinear._scan.inverted import column_counts, row_batches
from sublinear._support.arrays import Indices, first_positions, frozen
from sublinear._support.run import Run
from sublinear_kernels.containment import greedy
from sublinear_kernels.containment.tokens import (
    NO_COLUMN,
    RankedSets,
    Tokens,
    assign_slots,
    select_listed,
    select_prefixes,
)
from sublinear_kernels.distance.spaces import SparseRows
from sublinear_kernels.scan.prefix_filter import N_LEVELS
from sublinear_kernels.structures.witnesses import Witnesses

from .engines import Subset, Task, removal_goal

_LONG_RUNNING_SIZE = 2**14  # tokens, above which the greedy must be open to Ctrl-C


def find_witnesses_by_containment(corpus: Corpus, task: Task, run: Run) -> tuple[Witnesses, int]:
    """Every item's witness, and how many rows the query budget has left undecided."""
    assert isinstance(corpus.data, Source)
    witnesses = Witnesses.empty(corpus.data.n)
    subset = Subset.whole(corpus, task, run)
    ids = subset.ids
    n_reference = len(subset.reference)
    if len(ids) == n_reference:
        return witnesses, 0
    sets = _as_sparse(corpus.data)
    key_starts = first_positions(corpus.keys.codes[ids]) if corpus.keys else np.zeros(len(ids), int)
    order = greedy.Order(frozen(ids), n_reference, task.within, key_starts)
    is_subset = corpus.data.metric.name == "contained_in"
    query_tokens, stored_tokens, n_lists = _tokens(corpus, sets, order, is_subset, task.radius, run)
    n_reference_tokens = int(stored_tokens.positions.searchsorted(n_reference))
    reached, n_evals = run.call(
        greedy.greedy_by_containment,
        sets=sets,
        order=order,
        is_subset=is_subset,
        radius=task.radius,
        query_tokens=query_tokens,
        member_tokens=Tokens._make(field[n_reference_tokens:] for field in stored_tokens),
        postings=_postings(stored_tokens, n_reference_tokens, n_lists),
        measured_for=np.full(len(ids), -1),
        measured_from=np.empty(len(ids)),
        witnesses=witnesses,
        max_evals=run.queries_left,
        long=len(query_tokens.lists) + len(stored_tokens.lists) > _LONG_RUNNING_SIZE,
    )
    run.count(n_evals)
    return witnesses, len(ids) - reached


def count_by_containment(corpus: Corpus, task: Task, run: Run, eps: float) -> SizeEstimate:
    """Count the rows that stay. Making the tokens is most of the work, so no sample is drawn."""
    witnesses, n_undecided = find_witnesses_by_containment(corpus, task, run)
    n_rows = corpus.n_rows
    n_removed = int(np.count_nonzero(witnesses.items >= 0))
    upper = n_rows - n_removed
    guess = n_rows * (1 - n_removed / max(n_rows - n_undecided, 1))
    goal = removal_goal(eps, n_rows)
    return SizeEstimate(goal, upper - n_undecided, upper, guess, exact=not n_undecided)


def _as_sparse(source: Source) -> RankedSets:
    """The sets as sparse rows with 64-bit columns, which is the one form that the kernels take."""
    space = source.rows
    if isinstance(space, SparseRows):
        indptr = space.indptr
        indices = space.indices
    else:
        octets = space.query_rows.view(np.uint8)
        indptr = np.append(0, np.bitwise_count(space.query_rows).sum(1, np.int64).cumsum())
        parts = [np.unpackbits(octets[rows], axis=1).nonzero()[1] for rows in row_slices(octets)]
        indices = np.concatenate(parts)
    by_rarity = np.empty(len(indices), np.uint32)
    return RankedSets(frozen(indptr), frozen(indices, np.int64), by_rarity)


def _tokens(
    corpus: Corpus, sets: RankedSets, order: greedy.Order, is_subset: bool, radius: float, run: Run
) -> tuple[Tokens, Tokens, int]:
    """The tokens that the rows search by, those that are stored, and the number of lists."""
    assert isinstance(corpus.data, Source)
    sizes = np.diff(sets.indptr)
    columns = sets.indices
    n_columns = corpus.data.n_columns
    if corpus.keys:  # each key of `by` gets lists of its own
        salts = np.random.default_rng(0).integers(2**63, size=corpus.keys.n_keys)
        columns = frozen(columns ^ salts[corpus.keys.codes].repeat(sizes))
        n_columns *= corpus.keys.n_keys
    ids = order.ids
    rows = np.arange(order.n_reference, len(ids))
    stored = np.arange(len(ids) if order.within else order.n_reference)
    # The supersets are the items from `first` to `last`.
    first = 0 if is_subset else corpus.n_reference
    last = corpus.n_reference if is_subset and not order.within else len(sizes)
    counts, _ = column_counts(columns[sets.indptr[first] : sets.indptr[last]], n_columns, run)
    first_counted = first if last == len(sizes) else len(sizes)

    def prefixes(positions: Indices, tokens: Tokens) -> int:
        levels = np.empty(len(tokens.lists), np.uint8)
        next_ranks = np.empty(N_LEVELS, np.int64)
        return select_prefixes(
            sets, columns, ids, positions, counts, first_counted, radius, levels, next_ranks, tokens
        )

    sizes_by_position = sizes[ids]
    subset_tokens = _in_batches(prefixes, rows if is_subset else stored, sizes_by_position, run)
    n_slots = 2 * min(len(subset_tokens.lists), n_columns) + 1
    table = np.full(n_slots, NO_COLUMN)
    is_listed = np.zeros(min(n_slots, 2**29), np.uint8)
    assign_slots(subset_tokens.lists, table, is_listed)
    select = partial(select_listed, sets.indptr, columns, ids, table=table, is_listed=is_listed)
    superset_tokens = _in_batches(select, stored if is_subset else rows, sizes_by_position, run)
    if is_subset:
        return subset_tokens, superset_tokens, n_slots
    return superset_tokens, subset_tokens, n_slots


def _in_batches(select: Callable[..., int], positions: Indices, sizes: Indices, run: Run) -> Tokens:
    """All that `select(positions, tokens=...)` writes. A member has at most one token."""

    def tokens_of(batch: Indices) -> Tokens:
        size = sizes[batch].sum() + 1
        tokens = Tokens(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
        n_tokens = select(batch, tokens=tokens)
        return Tokens._make(field[:n_tokens].copy() for field in tokens)

    batches = row_batches(positions, sizes)
    parts = run.map(tokens_of, batches, long=len(batches) > 1, empty=positions[:0])
    return Tokens._make(map(np.concatenate, zip(*parts, strict=True)))


def _postings(tokens: Tokens, n_reference_tokens: int, n_lists: int) -> greedy.Postings:
    """Lists with room for all the tokens, which hold those of the reference rows."""
    lengths = np.bincount(tokens.lists, minlength=n_lists)
    starts = lengths.cumsum() - lengths
    postings = greedy.Postings(
        ranges=starts.repeat(2).reshape(-1, 2),
        positions=np.empty_like(tokens.positions),
        bounds=np.empty_like(tokens.bounds),
    )
    by_bound = np.argsort(tokens.bounds[:n_reference_tokens], kind="stable")
    greedy.store_reference_tokens(postings, tokens, by_bound)
    return postings
