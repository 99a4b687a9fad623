"""Times our call and a peer's in one test, and prints the ratios as a Markdown table."""

import time

import pytest

ROWS = []
NOTES = []


def pytest_addoption(parser):
    parser.addoption("--size", choices=("quick", "full"), default="quick")


@pytest.fixture
def sized(request):
    """Chooses between a quick value and a full one."""
    return lambda quick, full: full if request.config.getoption("size") == "full" else quick


def timed(call, patience=3.0):
    """The result, and the best time of up to five calls that start within `patience` seconds."""
    times = []
    while len(times) < 5 and sum(times) < patience:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


class PairCounter:
    """A progress bar that only counts, for calls that do not return their queries."""

    pairs = 0

    def __call__(self, **options):
        return self

    def update(self, pairs):
        self.pairs += pairs

    def close(self):
        pass


class Table:
    """Collects one test's figures."""

    def __init__(self, benchmark):
        self.benchmark = benchmark

    def ours(self, call, rounds=5):
        """The result, and the best time after a first call that may compile."""
        return self.in_turn(call, rounds=rounds)[0]

    def in_turn(self, call, *others, rounds=5):
        """The result and the best time of each call. They alternate, to share the same noise."""
        runs = [[] for _ in others]

        def run_others():
            for other, found in zip(others, runs, strict=True):
                start = time.perf_counter()
                found.append((other(), time.perf_counter() - start))

        for each in (call, *others):  # compiles
            each()
        result = self.benchmark.pedantic(call, setup=run_others, rounds=rounds)
        best = (min(found, key=lambda run: run[1]) for found in runs)
        return (result, self.benchmark.stats.stats.min), *best

    def row(self, work, ours, peer, theirs, target=None):
        self.benchmark.extra_info[f"{work}: speed-up over {peer}"] = theirs / ours
        goal = "" if target is None else f"{target:g}×"
        ROWS.append(
            f"| {work} | {ours:.3g} | {peer} | {theirs:.3g} | {theirs / ours:.3g}× | {goal} |"
        )

    def note(self, text):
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
    head = ["| Work | Ours, s | Peer | Peer, s | Ratio | Target |", "|---|--:|---|--:|--:|--:|"]
    for line in ["", *head, *ROWS, "", *NOTES, f"- BLAS kernels: {'; '.join(sorted(blas))}"]:
        terminalreporter.write_line(line)
