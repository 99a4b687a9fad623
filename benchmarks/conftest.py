"""Fixtures that time our call and a peer's in one test, and print the ratios as a Markdown table.

A peer is what a user would run instead of this package; see `peers.py`.
"""

import time

import pytest

ROWS = []
NOTES = []


def pytest_addoption(parser):
    parser.addoption("--size", choices=("quick", "full"), default="quick")


@pytest.fixture
def sized(request):
    """`sized(quick, full)` returns one of its arguments, according to the option `--size`."""
    return lambda quick, full: full if request.config.getoption("size") == "full" else quick


def timed(call, max_seconds=3.0, max_calls=5):
    """The result, and the best time of the calls that start within `max_seconds`."""
    times = []
    while len(times) < max_calls and sum(times) < max_seconds:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


class PairCounter:
    """A progress bar that only counts the pairs evaluated, for calls that do not report them."""

    n_evals = 0

    def __call__(self, **options):
        return self

    def update(self, n_evals):
        self.n_evals += n_evals

    def close(self):
        pass


class Table:
    """Times one test's calls, and adds its figures to the summary."""

    def __init__(self, benchmark):
        self.benchmark = benchmark

    def time(self, call, rounds=5):
        """The result and the best time of a call, after an untimed call that may compile."""
        return self.time_interleaved(call, rounds=rounds)[0]

    def time_interleaved(self, call, *others, rounds=5):
        """`(result, best time)` for each call. The calls alternate, so noise affects all alike."""
        runs_of_others = [[] for _ in others]

        def run_others():
            for other, runs in zip(others, runs_of_others, strict=True):
                start = time.perf_counter()
                runs.append((other(), time.perf_counter() - start))

        for untimed in (call, *others):  # compiles
            untimed()
        result = self.benchmark.pedantic(call, setup=run_others, rounds=rounds)
        best_of_others = (min(runs, key=lambda run: run[1]) for runs in runs_of_others)
        return (result, self.benchmark.stats.stats.min), *best_of_others

    def row(self, work, seconds, *, peer, peer_seconds, goal=None):
        """Add a row to the table. `goal` is the speed-up that we want, and is only printed."""
        speed_up = peer_seconds / seconds
        self.benchmark.extra_info[f"{work}: speed-up over {peer}"] = speed_up
        goal_text = "" if goal is None else f"{goal:g}×"
        ROWS.append(
            f"| {work} | {seconds:.3g} | {peer} | {peer_seconds:.3g} "
            f"| {speed_up:.3g}× | {goal_text} |"
        )

    def note(self, text):
        """Add a line below the table."""
        NOTES.append(f"- {text}")


@pytest.fixture
def table(benchmark):
    return Table(benchmark)


def pytest_terminal_summary(terminalreporter):
    from threadpoolctl import threadpool_info

    blas = {
        f"{pool['architecture']}, {pool['num_threads']} threads"
        for pool in threadpool_info()
        if "architecture" in pool
    }
    header = ["| Work | Ours, s | Peer | Peer, s | Ratio | Goal |", "|---|--:|---|--:|--:|--:|"]
    for line in ["", *header, *ROWS, "", *NOTES, f"- BLAS kernels: {'; '.join(sorted(blas))}"]:
        terminalreporter.write_line(line)
