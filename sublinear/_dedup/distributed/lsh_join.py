"""One LSH self-join of all rows, whose hash tables are divided among the workers.

1. Each partition is sketched.
2. Each join task builds some of the tables from the sketches alone, and lists each row's earliest
   *candidates*: the earlier rows that collide with it and pass the sketch filters.
3. For each partition, the lists are merged, and only the listed rows are fetched and measured.

So the workers together do about the work of one machine. If the sketches do not fit in one task's
memory, step 2 runs on *tiles*, each of which pairs two ranges of positions.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.arrays import is_64_bit_integer
from sublinear._dedup.engines import Task
from sublinear._scan.hashing.families import Family, IdentitySketch, Sketches, sketches_shape
from sublinear._scan.hashing.joins import Joiner
from sublinear._scan.hashing.planning import LSHPlanner, TablePlan, Work, draw_sample, may_hash
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.streaming.passes import index_in_list
from sublinear._scan.tuning import choose_quantizer
from sublinear._storage.chunks import RowTemplate
from sublinear._support.arrays import Floats, Indices, Rows, distinct, frozen, in_range
from sublinear._support.run import Route, Run
from sublinear_kernels.distance.metrics import EUCLIDEAN
from sublinear_kernels.distance.spaces import Dense, Unmeasured

from .partitions import Future, Partition, Span, TaskSubmitter

MAX_CANDIDATES = 16  # for each row

_MIN_SCAN_NS = 1e9  # a shorter exact search is not worth the tasks of a join
_ROW_BYTES = 450  # that a join task holds for each row
_BATCH_BYTES = 2**19  # of rows to measure at once, so that they stay in the cache
_POSITION_BITS = 31
_POSITION_MASK = 2**_POSITION_BITS - 1


class Candidates(NamedTuple):
    """Ascending candidate pairs, packed as `position << _POSITION_BITS | earlier position`."""

    pairs: Indices
    queries: int


class NearPairs(NamedTuple):
    """The pairs within the radius among each row's first candidates, as ascending positions."""

    rows: Indices
    neighbours: Indices
    distances: Floats
    truncated: Indices  # the rows that may have more than `MAX_CANDIDATES` candidates
    last_candidates: Indices  # of those rows
    queries: int


class _JoinOptions(NamedTuple):
    """What all tasks of the join have in common. One seed gives them the same hash functions."""

    template: RowTemplate
    radius: float
    plan: TablePlan
    seed: int


class _Tile(NamedTuple):
    """The positions of one join task."""

    ranges: list[tuple[int, int]]  # the start and the end of each of its partitions
    query_start: int  # query points lie from this position on
    db_end: int  # database points lie before this position


def plan_join(submitter: TaskSubmitter, chunks: list[Span], task: Task) -> TablePlan | None:
    """A plan with one setting of the tables, or None if exact search looks faster.

    The plan misses a given pair with probability at most `task.alpha`. `chunks` hold all rows, the
    reference rows first.
    """
    template = submitter.template
    n_rows = len(task.order)
    n_total = chunks[-1].end
    has_pairs = n_total > n_rows or task.within
    if not (may_hash(template.metric, n_total, submitter.run) and has_pairs):
        return None
    sample_ids = np.sort(draw_sample(n_total, task.rng))
    sample_parts = [
        submitter.submit(partial(np.take, indices=ids - start, axis=0), chunk)
        for start, end, chunk in chunks
        if (ids := in_range(sample_ids, start, end)) is not None
    ]
    errors = []  # the sample may lack the integers that a projection would round
    dtype = template.zero_row.query_rows.dtype
    if template.metric.formula == EUCLIDEAN and is_64_bit_integer(dtype):
        error_of = partial(_rounding_error, template)
        errors = [submitter.submit(error_of, chunk.future) for chunk in chunks]
    task = task._replace(delta=task.alpha, per_pair=True)
    tile_fraction = min(1, submitter.memory / _ROW_BYTES / n_total)
    plan, queries = submitter.submit_seeded(
        _plan, task, n_rows, n_total, tile_fraction, errors, *sample_parts
    ).result()
    submitter.run.count(queries)
    return plan


def _rounding_error(template: RowTemplate, rows: Rows) -> float:
    return template.source(rows).rounding_error


def _plan(
    template: RowTemplate,
    task: Task,
    route: Route,
    n_rows: int,
    n_total: int,
    tile_fraction: float,
    rounding_errors: list[float],
    *sample_parts: Rows,
) -> tuple[TablePlan | None, int]:
    """The best plan, if any, and its queries. One task holds a `tile_fraction` of all sketches."""
    run = Run.nested(route=route)
    n_reference = n_total - n_rows
    sample = template.source(task.rng.permutation(np.concatenate(sample_parts)))
    ids = np.arange(sample.n)
    layout = FlatLayout(choose_quantizer(sample, ids, task.radius, run, n_total))
    planner = LSHPlanner(
        exact=InMemoryScanner(sample, layout, np.array([task.radius])),
        sample_ids=ids,
        n_rows=n_total,
        rng=task.rng,
        run=run,
        min_ns=_MIN_SCAN_NS,
        distributed=True,
        rounding_error=max(rounding_errors, default=0.0),
    )
    # Exact search skips removed rows, but the join does not. The last quarter of the sample's
    # greedy shows the fraction of rows that stay.
    kept_fraction = float(planner.independent[-sample.n // 4 :].mean())
    n_within = n_rows if task.within else 0
    exact_pairs = n_rows * (n_reference * kept_fraction + n_within * kept_fraction**2 / 2)
    work_fraction = tile_fraction**2
    work = Work(
        entries=int(tile_fraction * n_total),
        query_points=int(tile_fraction * n_rows),
        pairs=work_fraction * n_rows * (n_reference + n_within / 2),
    )
    exact_ns = layout.nanoseconds(n_rows, exact_pairs)
    _, plan = planner.choose(work, task.alpha, exact_ns=exact_ns, work_fraction=work_fraction)
    if not isinstance(plan, TablePlan):
        return None, run.queries
    # Drop the sample's rows, which every task would otherwise carry.
    return replace(plan, family=_with_space(plan.family, template.zero_row)), run.queries


def _with_space(family: Any, space: Any) -> Family:
    """The same family, for other rows of the same type and width."""
    if isinstance(family, IdentitySketch):
        return replace(family, space=space)
    if isinstance(space, Dense):
        space = space._replace(origin=family.rows.space.origin)
    return replace(family, rows=replace(family.rows, space=space))


def submit_join(
    submitter: TaskSubmitter, partitions: list[Span], plan: TablePlan, task: Task
) -> list[Future]:
    """Submit all tasks of the join. Returns the future `NearPairs` of each partition of `X`."""
    submit = submitter.submit
    options = _JoinOptions(submitter.template, task.radius, plan, int(task.rng.integers(2**63)))
    sketches = {span.start: submit(partial(_sketch, options), span.future) for span in partitions}
    n_reference = partitions[-1].end - len(task.order)
    db_end = partitions[-1].end if task.within else n_reference
    groups = _groups(partitions, submitter.memory)
    tiles = [
        _Tile(
            ranges=[span[:2] for span in (earlier if earlier is later else earlier + later)],
            query_start=max(later[0].start, n_reference),
            db_end=min(earlier[-1].end, db_end),
        )
        for earlier, later in combinations_with_replacement(groups, 2)
        if earlier[0].start < db_end and later[-1].end > n_reference
    ]
    # The rounds of each tile are divided into shards, so that every thread has a task.
    n_shards = min(-(-submitter.n_threads // len(tiles)), plan.feasible.table_params[0].rounds)
    candidates: dict[int, list[Future]] = {  # by the start of a partition of `X`
        span.start: [] for span in partitions if span.start >= n_reference
    }
    for tile in tiles:
        tile_sketches = [sketches[start] for start, _ in tile.ranges]
        _, tile_end = tile.ranges[-1]
        for shard in range(n_shards):
            joined = submit(partial(_join, options, tile, (shard, n_shards)), *tile_sketches)
            for start, end in tile.ranges:
                if start >= tile.query_start:
                    candidates[start].append(submit(_of_partition, joined, start, end, tile_end))
    verify = partial(_verify, options)
    near_pairs = []
    for start, end, partition in partitions[-len(candidates) :]:
        earliest = submit(_earliest, *candidates[start])
        earlier = [span for span in partitions if span.start < min(start, db_end)]
        fetched = [submit(_fetch, span.future, earliest) for span in earlier]
        near_pairs.append(submit(verify, earliest, *fetched, partition, priority=end))
    return near_pairs


def _groups(partitions: list[Span], memory: int) -> list[list[Span]]:
    """Group consecutive partitions, so that a join task on any two groups fits in memory."""
    max_rows = memory // _ROW_BYTES
    if partitions[-1].end > max_rows:
        max_rows //= 2
    groups = [partitions[:1]]
    for span in partitions[1:]:
        if span.end - groups[-1][0].start > max_rows:
            groups.append([])
        groups[-1].append(span)
    return groups


def _sketch(options: _JoinOptions, partition: Partition) -> Sketches:
    n_rows = len(partition.rows)
    family = _with_space(options.plan.family, options.template.source(partition.rows).rows)
    sketches = np.zeros(sketches_shape(options.plan.words, n_rows), np.uint64)
    rng = np.random.default_rng(options.seed)
    family.sketch(np.arange(n_rows), sketches, rng, Run.nested())
    return sketches


def _join(
    options: _JoinOptions, tile: _Tile, shard: tuple[int, int], *sketches: Sketches
) -> Candidates:
    """List the earliest candidates of a tile's query points, in one shard of the tables."""
    positions = np.concatenate([np.arange(start, end) for start, end in tile.ranges])
    n_rows = len(positions)
    run = Run.nested()
    joiner = Joiner(
        space=Unmeasured(options.template.metric.formula),
        radius=options.radius,
        ids=frozen(positions),
        plan=options.plan,
        sketches=np.concatenate(sketches, axis=1),
        rng=np.random.default_rng([options.seed, 1]),
        list_size=MAX_CANDIDATES,
        shard=shard,
    )

    # The joiner numbers the tile's rows from 0. An entry is twice that, plus 1 for a query point.
    query_start, db_end = np.searchsorted(positions, [tile.query_start, tile.db_end]).tolist()
    entries = 2 * np.arange(n_rows, dtype=np.uint32)
    entries[query_start:] += 1
    work = Work(entries=n_rows, query_points=n_rows - query_start, pairs=0.0)
    joiner.join(entries, start=0, db_end=db_end, n_neighbours=MAX_CANDIDATES, work=work, run=run)
    lists = joiner.lists[query_start:]
    rows, slots = np.nonzero(lists != np.arange(query_start, n_rows)[:, None])
    pairs = (positions[query_start + rows] << _POSITION_BITS) | positions[lists[rows, slots]]
    return Candidates(pairs, run.queries)


def _of_partition(candidates: Candidates, start: int, end: int, tile_end: int) -> Candidates:
    """The candidates of one partition's rows. The tile's last carries the count of queries."""
    low, high = np.searchsorted(candidates.pairs, [start << _POSITION_BITS, end << _POSITION_BITS])
    return Candidates(candidates.pairs[low:high], candidates.queries if end == tile_end else 0)


def _earliest(*parts: Candidates) -> Candidates:
    """Merge lists of candidates, and keep the first `MAX_CANDIDATES` of each row."""
    pairs = distinct(*(part.pairs for part in parts))
    slots = index_in_list(pairs >> _POSITION_BITS)
    return Candidates(pairs[slots < MAX_CANDIDATES], sum(part.queries for part in parts))


def _fetch(partition: Partition, candidates: Candidates) -> Partition:
    """The rows of a partition that are candidates of some row."""
    offsets = (candidates.pairs & _POSITION_MASK) - partition.positions[0]
    return partition.subset(distinct(offsets[(offsets >= 0) & (offsets < len(partition.rows))]))


def _verify(options: _JoinOptions, candidates: Candidates, *partitions: Partition) -> NearPairs:
    """Measure the candidate pairs. `partitions` hold their rows, the query points in the last."""
    query_partition = partitions[-1]
    run = Run.nested()
    rows = candidates.pairs >> _POSITION_BITS
    neighbours = candidates.pairs & _POSITION_MASK
    distances = np.empty(len(rows))

    # Each batch is copied to a buffer: query points to its first half, database points to its last.
    batch_size = _BATCH_BYTES // query_partition.rows[0].nbytes + 1
    buffer = np.empty((2 * batch_size, query_partition.rows.shape[1]), query_partition.rows.dtype)
    source = options.template.source(buffer)
    buffer_pairs = np.arange(2 * batch_size).reshape(2, -1)
    for positions, db_rows in (partition for partition in partitions if len(partition.rows)):
        in_partition = np.flatnonzero((positions[0] <= neighbours) & (neighbours <= positions[-1]))
        query_ids = rows[in_partition] - query_partition.positions[0]
        db_ids = np.searchsorted(positions, neighbours[in_partition])
        for start in range(0, len(in_partition), batch_size):
            batch = slice(start, start + batch_size)
            count = min(batch_size, len(in_partition) - start)
            # With its default mode, `take` would copy through a temporary array.
            query_partition.rows.take(query_ids[batch], axis=0, out=buffer[:count], mode="clip")
            db_rows.take(db_ids[batch], axis=0, out=buffer[batch_size:][:count], mode="clip")
            distances[in_partition[batch]] = source.measure(buffer_pairs[:, :count], run)
    near = distances <= options.radius
    is_last = index_in_list(rows) == MAX_CANDIDATES - 1
    queries = candidates.queries + run.queries
    return NearPairs(
        rows[near], neighbours[near], distances[near], rows[is_last], neighbours[is_last], queries
    )
