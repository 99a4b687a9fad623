"""What one public call owns: its threads, its query count and budget, and its progress bar."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Self, TypeVar

import numba
import numpy as np

from .arrays import Zeros, aligned
from .checks import whole

T = TypeVar("T")

UNLIMITED = 2**62


class BudgetSpent(Exception):
    """The next step would take the run past its query limit."""


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Run:
    """A context manager. No thread outlives it, so calls are safe beside `fork` and Ctrl-C."""

    def __init__(
        self, workers: int | None = None, progress: Any = False, max_queries: int | None = None
    ) -> None:
        everyone = workers is None or (isinstance(workers, int) and workers == -1)
        self.workers = cores() if everyone else whole(workers, "workers", least=1)
        self.limit = UNLIMITED
        if max_queries is not None:
            self.limit = min(whole(max_queries, "max_queries", least=0), UNLIMITED)
        if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
            raise TypeError(f"progress must be True, False or a tqdm class, not {progress!r}")
        self.queries = 0
        self.stop = np.zeros(1, np.uint8)  # kernels poll it, and return early once it is set
        self.zeros: Zeros = aligned  # makes the working arrays that grow with the rows' width
        self._progress = progress
        self._lock = threading.Lock()
        self._threads = self._counting = True
        self._bar: Any = None
        self._pool: ThreadPoolExecutor | None = None

    @classmethod
    def inside(cls, stop: Any, limit: float) -> Self:
        """A run within a task of another, whose `stop` it may share. It starts no thread."""
        run = cls(1, False, int(min(limit, UNLIMITED)))
        run.stop, run._threads = run.stop if stop is None else stop, False
        return run

    def __enter__(self) -> Self:
        self.stop[0] = 0
        if self._progress:
            self._bar = _bar_maker(self._progress)(unit=" pairs", unit_scale=True, miniters=1)
        return self

    def __exit__(self, *error: object) -> None:
        self.stop[0] = 1
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        if self._bar is not None:
            self._bar.close()
        self._pool = self._bar = None

    @property
    def queries_left(self) -> int:
        """The queries that may still be spent."""
        return self.limit - self.queries

    def count(self, queries: int) -> None:
        """Record evaluated pairs. Any thread may call it."""
        if not self._counting:
            return
        with self._lock:
            self.queries += int(queries)
            if self._bar is not None:
                self._bar.update(int(queries))

    def stop_counting(self) -> None:
        """From here on, scans only read answers that have been counted already."""
        self._counting, self.limit = False, UNLIMITED

    def afford(self, queries: int) -> None:
        """Raise `BudgetSpent` unless this many queries may still be made."""
        if queries > self.queries_left:
            raise BudgetSpent

    def charge(self, queries: int, finished: bool) -> None:
        """Record a kernel's outcome, and raise `BudgetSpent` if it had to give up."""
        self.count(queries)
        if not finished:
            raise BudgetSpent

    def capped(self, queries: float) -> "_Cap":
        """A block that is left early, and quietly, rather than spend more than this."""
        return _Cap(self, min(self.limit, self.queries + int(min(queries, UNLIMITED))))

    def map(self, task: Callable[[Any], T], items: Iterable[Any], *, long: bool) -> list[T]:
        """Apply `task` to each item.

        Long work goes to the pool even with one worker: this thread then only waits, so it
        sees Ctrl-C, and leaving the run sets `stop` for the kernels.
        """
        if not (long and self._threads):
            return [task(item) for item in items]
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.workers, "sublinear")
        futures = [self._pool.submit(task, item) for item in items]
        while (state := wait(futures, 0.1, "FIRST_EXCEPTION")).not_done:
            for future in state.done:
                future.result()
        return [future.result() for future in futures]

    def call(self, kernel: Any, *args: Any, long: bool) -> Any:
        """Run one kernel, with `stop` as its last argument."""
        if long:  # compile on this thread, which Ctrl-C can reach
            kernel.compile(tuple(map(numba.typeof, (*args, self.stop))))
        return self.map(lambda _: kernel(*args, self.stop), [None], long=long)[0]

    def split(self, task: Callable[[slice], T], count: int, grain: int) -> list[T]:
        """Apply `task` to slices of `range(count)`. A thread is worth `grain` items."""
        if count < 2 * grain:
            return [task(slice(0, count))]
        step = min(-(-count // self.workers), 64 * grain)
        parts = [slice(at, min(at + step, count)) for at in range(0, count, step)]
        return self.map(task, parts, long=True)


class _Cap:
    """A class, since `contextlib.contextmanager` writes to the exceptions that pass through."""

    def __init__(self, run: Run, limit: int) -> None:
        self._run, self._limits = run, (limit, run.limit)

    def __enter__(self) -> None:
        self._run.limit = self._limits[0]

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        self._run.limit = self._limits[1]
        return kind is BudgetSpent


def _bar_maker(progress: Any) -> Callable[..., Any]:
    """tqdm, without the monitor thread that would outlive the call."""
    if isinstance(progress, partial):
        return partial(_bar_maker(progress.func), *progress.args, **progress.keywords)
    if not callable(progress):
        from tqdm.auto import tqdm

        progress = tqdm
    if hasattr(progress, "monitor_interval"):
        return type(progress.__name__, (progress,), {"monitor_interval": 0})
    return progress
