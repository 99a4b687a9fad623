"""One hashed join of all rows with all, whose tables are shared out among the workers.

Only sketches go to the tables. These list each row's earliest candidates, and then just those rows
are fetched and measured. So the workers together do about the work of one machine.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from sublinear._dedup.engines import Task
from sublinear._scan.hashing.cost_model import LSHPlan, Work
from sublinear._scan.hashing.families import Family, IdentitySketch, Sketches, shape_of
from sublinear._scan.hashing.joins import Joiner
from sublinear._scan.hashing.parameters import TableParams
from sublinear._scan.hashing.planning import LSHPlanner, draw_sample, may_hash
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.streaming.passes import index_in_list
from sublinear._scan.tuning import choose_quantizer
from sublinear._storage.conversion import RowForm
from sublinear._storage.dask_client import Opaque
from sublinear._support.arrays import Floats, Indices, Rows, frozen
from sublinear._support.run import UNLIMITED, Run
from sublinear._support.sorted_sets import distinct
from sublinear_kernels.distance.metrics import BIT_HAMMING
from sublinear_kernels.distance.spaces import Bits

from .blocks import Block, Future, Span, TaskSubmitter

LIST = 16  # candidates for each row

_MIN_SCAN_NS = 1e9  # a shorter scan is not worth the tasks of a join
_ROW_BYTES = 450  # that a join holds for each row
_CACHED = 2**19  # bytes of rows to measure at once
_WORD = frozen(np.zeros((1, 1), np.uint64))
_ANY_PAIR = Bits(BIT_HAMMING, _WORD, _WORD, 64)  # a join on this space accepts every candidate


class Candidates(NamedTuple):
    """Pairs whose sketches are near, each as 2**31 times a position plus an earlier one."""

    keys: Indices
    queries: int


class NearPairs(NamedTuple):
    """Among the first `LIST` candidates of each row, those within the radius, ascending."""

    rows: Indices
    neighbours: Indices
    distances: Floats
    full: Indices  # the rows that may have more candidates
    queries: int


def best_option(
    submitter: TaskSubmitter,
    chunks: list[Span],
    n_reference: int,
    form: RowForm,
    task: Task,
    run: Run,
) -> LSHPlan | None:
    """A sketch with one scheme, which loses some witness with at most the task's `delta`; or
    None if a scan looks faster. `chunks` hold all rows, those of `against` first."""
    n, total = len(task.order), n_reference + len(task.order)
    if not (may_hash(form.metric, total, task.force_hashing) and (n_reference or task.within)):
        return None
    drawn, picks, at = np.sort(draw_sample(total, task.rng)), [], 0
    for start, end, chunk in chunks:
        low, high = np.searchsorted(drawn, [at, at + end - start])
        picks += [submitter.submit(_pick, chunk, Opaque(drawn[low:high] - at))] * int(low < high)
        at += end - start
    tile = min(1, submitter.memory / _ROW_BYTES / total)
    terms = form, task.radius, n, n_reference, task.within, task.delta / n, tile, task.force_hashing
    option, queries = submitter.submit(
        _plan, Opaque(terms), task.rng.integers(2**63), *picks
    ).result()
    run.count(queries)
    return option


def _pick(rows: Rows, ids: Opaque) -> Rows:
    return rows[ids.value]


def _plan(terms: Opaque, seed: int, *picks: Rows) -> tuple[LSHPlan | None, int]:
    form, radius, n, n_reference, within, alpha, tile, force = terms.value
    rng = np.random.default_rng(seed)
    run = Run.inside(None, UNLIMITED)
    total = n_reference + n
    source = form.source(rng.permutation(np.concatenate(picks)))
    ids = np.arange(source.n)
    layout = FlatLayout(choose_quantizer(source, ids, radius, run, total))
    planner = LSHPlanner(
        exact=InMemoryScanner(source, layout, np.array([radius])),
        sample_ids=ids,
        n_rows=total,
        rng=rng,
        run=run,
        min_ns=_MIN_SCAN_NS,
        distributed=True,
        forced=bool(force),
    )
    uncovered = float(planner.independent[-source.n // 4 :].mean())
    exact_pairs = n * (n_reference * uncovered + within * n * uncovered**2 / 2)
    work = Work(int(tile * total), int(tile * n), tile**2 * n * (n_reference + within * n / 2))
    exact_ns = layout.nanoseconds(n, exact_pairs)
    _, plan = planner.choose(work, alpha, exact_ns=exact_ns, work_fraction=tile**2)
    if plan:  # without the sample's rows, which every task would carry
        plan = replace(plan, family=_on(plan.family, form.blank))
    return plan, run.queries


def _with(option: LSHPlan, family: Any, scheme: TableParams) -> LSHPlan:
    return replace(option, family=family, menu=option.menu._replace(schemes=(scheme,)))


def _on(family: Any, space: Any) -> Family:
    """The same family, for other rows of the same type and width."""
    if isinstance(family, IdentitySketch):
        return replace(family, space=space)
    return replace(family, rows=replace(family.rows, space=space))


def near_pairs(
    submitter: TaskSubmitter,
    blocks: list[Span],
    n_reference: int,
    form: RowForm,
    option: LSHPlan,
    task: Task,
) -> list[Future]:
    """The future `NearPairs` of each block of the order."""
    terms = Opaque((form, option, task.rng.integers(2**63)))
    sketches = {span.start: submitter.submit(_sketch, terms, span.future) for span in blocks}
    bound = blocks[-1].end if task.within else n_reference
    tiles = [
        (one if one is other else one + other, other[0].start, min(one[-1].end, bound))
        for one, other in combinations_with_replacement(_groups(blocks, submitter.memory), 2)
        if one[0].start < bound and other[-1].end > n_reference
    ]
    shares = min(-(-submitter.threads // len(tiles)), option.menu.schemes[0].rounds)
    found: dict[int, list[Future]] = {
        span.start: [] for span in blocks if span.start >= n_reference
    }
    for spans, asking, before in tiles:
        roles = Opaque(([span[:2] for span in spans], max(asking, n_reference), before))
        some = [sketches[span.start] for span in spans]
        for share in range(shares):
            joined = submitter.submit(_join, terms, roles, share, shares, *some)
            for start, end, _ in spans:
                if start >= max(asking, n_reference):
                    found[start].append(submitter.submit(_part, joined, start, end, spans[-1].end))
    measured = []
    for start, end, block in blocks[-len(found) :]:
        listed = submitter.submit(_earliest, *found[start])
        others = [it.future for it in blocks if it.start < min(start, bound)]
        fetched = [submitter.submit(_fetch, other, listed) for other in others]
        measured.append(
            submitter.submit(_measure, terms, task.radius, listed, *fetched, block, priority=end)
        )
    return measured


def _groups(blocks: list[Span], memory: int) -> list[list[Span]]:
    """Runs of blocks, so that the sketches of any two fit in memory."""
    most, groups = memory // _ROW_BYTES, [blocks[:1]]
    most = most if blocks[-1].end <= most else most // 2
    for span in blocks[1:]:
        if span.end - groups[-1][0].start > most:
            groups.append([])
        groups[-1].append(span)
    return groups


def _sketch(terms: Opaque, block: Block) -> Sketches:
    """One seed gives all blocks the same hash functions."""
    (form, option, seed), n = terms.value, len(block.rows)
    family, out = _on(option.family, form.source(block.rows).rows), shape_of(option.words, n)
    sketches = np.zeros(out, np.uint64)
    family.sketch(np.arange(n), sketches, np.random.default_rng(seed), Run.inside(None, UNLIMITED))
    return sketches


@dataclass(frozen=True)
class _Made:
    """Stands for a family whose sketches are made already."""

    parts: tuple[Sketches, ...]

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        np.concatenate(self.parts, axis=1, out=out)


class _Share(TableParams):
    """Some of the rounds of a scheme."""

    which: slice

    def shuffles(self, words: int, seed: int) -> list[tuple[int, Indices]]:
        return super().shuffles(words, seed)[self.which]


def _join(terms: Opaque, roles: Opaque, share: int, shares: int, *parts: Sketches) -> Candidates:
    """In a share of the tables, the rows from `asking` on seek those that are `before`."""
    (_, option, seed), (spans, asking, before) = terms.value, roles.value
    positions, run = np.concatenate([np.arange(*it) for it in spans]), Run.inside(None, UNLIMITED)
    scheme, n = _Share(*option.menu.schemes[0]), len(positions)
    scheme.which = slice(scheme.rounds * share // shares, scheme.rounds * (share + 1) // shares)
    option, rng = _with(option, _Made(parts), scheme), np.random.default_rng([seed, 1])
    joiner = Joiner(_ANY_PAIR, 0.0, frozen(np.zeros(n, np.int64)), option, rng, run)
    joiner.lists = np.empty((n, LIST), np.int32)
    first, bound = np.searchsorted(positions, [asking, before]).tolist()
    entries = 2 * np.arange(n, dtype=np.uint32)
    entries[first:] += 1
    joiner.join(entries, bound, LIST, Work(n, n - first, 0.0), run)
    lists = joiner.lists[first:]
    askers, places = np.nonzero(lists != np.arange(first, n)[:, None])
    return Candidates(
        positions[first + askers] << 31 | positions[lists[askers, places]], run.queries
    )


def _part(found: Candidates, start: int, end: int, last: int) -> Candidates:
    """Those of one block. The last block accounts for the queries."""
    low, high = np.searchsorted(found.keys, [start << 31, end << 31])
    return Candidates(found.keys[low:high], found.queries * (end == last))


def _earliest(*found: Candidates) -> Candidates:
    keys = distinct(*(it.keys for it in found))
    return Candidates(keys[index_in_list(keys >> 31) < LIST], sum(it.queries for it in found))


def _fetch(block: Block, listed: Candidates) -> Block:
    """The rows of a block that are on the lists."""
    places = (listed.keys & 2**31 - 1) - block.positions[0]
    return block.among(distinct(places[(places >= 0) & (places < len(block.rows))]))


def _measure(terms: Opaque, radius: float, listed: Candidates, *blocks: Block) -> NearPairs:
    """The last block is that of the askers."""
    form, own, run = terms.value[0], blocks[-1], Run.inside(None, UNLIMITED)
    rows, neighbours = listed.keys >> 31, listed.keys & 2**31 - 1
    distances, step = np.empty(len(rows)), _CACHED // own.rows[0].nbytes + 1
    both = np.empty((2 * step, own.rows.shape[1]), own.rows.dtype)  # askers, and then targets
    source, ends = form.source(both), np.arange(2 * step).reshape(2, -1)
    for positions, targets in (block for block in blocks if len(block.rows)):
        here = np.flatnonzero((positions[0] <= neighbours) & (neighbours <= positions[-1]))
        first, second = rows[here] - own.positions[0], np.searchsorted(positions, neighbours[here])
        for at in range(0, len(here), step):
            some, count = slice(at, at + step), min(step, len(here) - at)
            own.rows.take(first[some], 0, both[:count], "clip")
            targets.take(second[some], 0, both[step : step + count], "clip")
            distances[here[some]] = source.measure(ends[:, :count], run)
    near, full = distances <= radius, rows[index_in_list(rows) == LIST - 1]
    return NearPairs(
        rows[near], neighbours[near], distances[near], full, listed.queries + run.queries
    )
