"""The resources of one public call: its threads, its counts and budget, and its progress bar.

A query is one evaluated pair, as in the paper.
"""

import copy
import inspect
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numba
import numpy as np

from .arrays import Zeros, aligned
from .checks import integer

T = TypeVar("T")

UNLIMITED = 2**62  # the query limit of a run that has none; it leaves headroom in an int64

_POLL_SECONDS = 0.1  # the longest that the calling thread waits before it can see Ctrl-C
_MAX_GRAINS_PER_SLICE = 64
_MAX_WORKERS_PER_CORE = 4  # more would only cut the work into smaller tasks
_TASKS_AHEAD = 2  # for each worker


class BudgetExhausted(Exception):
    """The next step would take the run past its query limit."""


class Route(NamedTuple):
    """Lets a test overrule the cost model. True takes a search wherever it can serve, False never.

    Even so, a short order is not hashed.
    """

    hashing: bool | None = None
    inverted: bool | None = None


BY_COST = Route()


class Run:
    """A context manager that holds the resources of one call.

    No thread outlives the `with` block, so a call leaves nothing behind that could break a later
    `fork`, even if Ctrl-C interrupts it.
    """

    def __init__(
        self,
        workers: int | None = None,
        progress: Any = False,
        max_queries: int | None = None,
        *,
        route: Route = BY_COST,
    ) -> None:
        all_cores = workers is None or (isinstance(workers, int) and workers == -1)
        if not all_cores:
            max_workers = _MAX_WORKERS_PER_CORE * (os.cpu_count() or 1)
            self.workers = min(integer(workers, "workers", minimum=1), max_workers)
        limit = UNLIMITED if max_queries is None else integer(max_queries, "max_queries", minimum=0)
        self.limit = min(limit, UNLIMITED)
        if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
            raise TypeError(f"progress must be True, False or a tqdm class, not {progress!r}")
        self.route = route
        self.queries = 0
        self.passes = 0  # over stored rows
        self.spare_pairs = 0.0  # that a search in batches may still evaluate needlessly
        self.stop = np.zeros(1, np.uint8)  # kernels poll it, and return early once it is set
        self.zeros: Zeros = aligned  # allocates working arrays that grow with the rows' width
        self._progress = progress
        self._lock = threading.Lock()
        self._use_threads = True
        self._counting = True
        self._bar: Any = None
        self._pool: ThreadPoolExecutor | None = None
        self._thread_prefix = f"sublinear-{id(self):x}-"

    @cached_property
    def workers(self) -> int:
        """By default, the cores within the CPU quota. Small calls never ask, and save the time."""
        from joblib import cpu_count

        return int(cpu_count())

    @classmethod
    def nested(cls, stop: Any = None, limit: float = UNLIMITED, route: Route = BY_COST) -> Self:
        """A run inside another's task, with that one's `stop`, its own count, and no threads."""
        run = cls(workers=1, max_queries=int(min(limit, UNLIMITED)), route=route)
        if stop is not None:
            run.stop = stop
        run._use_threads = False
        return run

    def __enter__(self) -> Self:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "sublinear's kernels run only when compiled: unset NUMBA_DISABLE_JIT"
            )
        self.stop[0] = 0
        if self._progress:
            self._bar = _bar_factory(self._progress)(unit=" pairs", unit_scale=True, miniters=1)
        return self

    def __exit__(self, *error: object) -> None:
        self.stop[0] = 1
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            _join_threads(self._thread_prefix)
        if self._bar is not None:
            self._bar.close()
        self._pool = None
        self._bar = None

    @property
    def queries_left(self) -> int:
        """The number of pairs that may still be evaluated."""
        return self.limit - self.queries

    def count(self, queries: int) -> None:
        """Record evaluated pairs. This is thread-safe."""
        if not self._counting:
            return
        with self._lock:
            self.queries += int(queries)
            if self._bar is not None:
                self._bar.update(int(queries))

    def stop_counting(self) -> None:
        """Stop counting and lift the limit, as later scans only reread distances counted before."""
        self._counting = False
        self.limit = UNLIMITED

    def uncounted(self) -> "Run":
        """This run's threads, for work that evaluates no pair: it has no count and no limit."""
        run = copy.copy(self)
        run._submit = self._submit  # type: ignore[method-assign]
        run.stop_counting()
        return run

    def check_budget(self, queries: int) -> None:
        """Raise `BudgetExhausted` unless this many queries may still be made."""
        if queries > self.queries_left:
            raise BudgetExhausted

    def charge(self, queries: int, finished: bool) -> None:
        """Count the pairs that a kernel evaluated. Raise `BudgetExhausted` if it stopped early."""
        self.count(queries)
        if not finished:
            raise BudgetExhausted

    def capped(self, queries: float) -> "ExitStack[bool]":
        """A context manager whose block may make this many queries, and ends quietly beyond them.

        `contextmanager` would assign to attributes of the exceptions that pass through it, which an
        exception from a user's function may not allow.
        """
        block: ExitStack[bool] = ExitStack()
        block.callback(setattr, self, "limit", self.limit)
        block.push(lambda error_type, *_: error_type is BudgetExhausted)
        self.limit = min(self.limit, self.queries + int(min(queries, UNLIMITED)))
        return block

    def map(
        self, task: Callable[[Any], T], items: Iterable[Any], *, long: bool, empty: Any = None
    ) -> list[T]:
        """Apply `task` to each item: in the pool if the work is `long`, else on this thread.

        Long work goes to the pool even with one worker. The calling thread then only waits, so it
        can receive Ctrl-C, and leaving the run then sets `stop`, which ends the kernels. Nothing
        would end the compiler, so this thread first takes the `empty` item, which has no work.
        """
        if not (long and self._use_threads):
            return [task(item) for item in items]
        if empty is not None:
            task(empty)
        return _results([self._submit(task, item) for item in items])

    def imap(
        self, task: Callable[[Any], T], items: Iterable[Any], is_long: Callable[[Any], bool]
    ) -> Iterator[T]:
        """Like `map`, but lazy: it reads only a few items ahead. A long item starts the pool."""
        futures: deque[Future[T]] = deque()
        for item in items:
            if self._pool is None and not is_long(item):
                yield task(item)
                continue
            futures.append(self._submit(task, item))
            if len(futures) > _TASKS_AHEAD * self.workers:
                yield from _results([futures.popleft()])
        yield from _results(list(futures))

    def _submit(self, task: Callable[[Any], T], item: Any) -> Future[T]:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.workers, self._thread_prefix)
        return self._pool.submit(task, item)

    def call(self, kernel: Any, *args: Any, long: bool, **kwargs: Any) -> Any:
        """Run one kernel, and give it this run's `stop`. `long` is as in `map`."""
        kwargs["stop"] = self.stop
        if long:  # compile on the calling thread, where Ctrl-C can interrupt it
            in_order = inspect.signature(kernel.py_func).bind(*args, **kwargs).args
            kernel.compile(tuple(map(numba.typeof, in_order)))
        return self.map(lambda _: kernel(*args, **kwargs), [None], long=long)[0]

    def split(self, task: Callable[[slice], T], count: int, grain: int) -> list[T]:
        """Apply `task` to slices that cover `range(count)`. `grain` items are worth a thread."""
        if count < 2 * grain:
            return [task(slice(0, count))]
        per_worker = -(-count // self.workers)  # rounded up
        step = min(per_worker, _MAX_GRAINS_PER_SLICE * grain)
        parts = [slice(start, min(start + step, count)) for start in range(0, count, step)]
        return self.map(task, parts, long=True, empty=slice(0, 0))


def _join_threads(prefix: str) -> None:
    """Wait for a pool's threads. It does not know one whose start Ctrl-C has interrupted."""
    for thread in threading.enumerate():
        if thread.name.startswith(prefix):
            if not thread.is_alive():  # it is still starting
                time.sleep(_POLL_SECONDS)
            if thread.is_alive():
                thread.join()


def _results(futures: list[Future[T]]) -> list[T]:
    """Wait for all the futures, in a way that Ctrl-C can interrupt."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, _POLL_SECONDS, return_when="FIRST_EXCEPTION")
        for future in done:
            future.result()  # raises a failed task's exception without waiting for the others
    return [future.result() for future in futures]


def _bar_factory(progress: Any) -> Callable[..., Any]:
    """The progress bar class to use, without tqdm's monitor thread, which would outlive the run."""
    if isinstance(progress, partial):
        return partial(_bar_factory(progress.func), *progress.args, **progress.keywords)
    if not callable(progress):
        from tqdm.auto import tqdm

        progress = tqdm
    if hasattr(progress, "monitor_interval"):
        return type(progress.__name__, (progress,), {"monitor_interval": 0})
    return progress
