"""Check forests and bounds against published optima, and race networkx on the large trees.

    python benchmarks/steiner_instances.py FOLDER

FOLDER holds `optima.csv`, with the columns set, file and optimum, and each instance as SET/FILE.
The exit status is 1 if a check fails.
"""

import argparse
import csv
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import sublinear as sl

METRIC = "shortest_path"
RACE_TERMINALS = 1000  # PACE instances with this many terminals are timed
LEAST_SPEEDUP = 10
MOST_BYTES = 10**9


@dataclass(frozen=True)
class Case:
    """An instance, its published optimum, and the forest that was built."""

    family: str
    name: str
    optimum: float
    instance: Any
    forest: Any


def solve(instance: Any) -> Any:
    return sl.steiner_forest(instance.graph, instance.pairs, metric=METRIC)


def load(folder: Path) -> Iterator[Case]:
    with open(folder / "optima.csv", newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            instance = sl.read_stp(folder / row["set"] / row["file"])
            yield Case(row["set"], row["file"], float(row["optimum"]), instance, solve(instance))


def faults(case: Case) -> list[str]:
    """The checks that a case fails."""
    graph, pairs, forest = case.instance.graph, case.instance.pairs, case.forest
    n, (tails, heads) = graph.shape[0], np.asarray(forest.edges, np.int64).T
    count, part = connected_components(coo_array((np.ones(len(tails)), (tails, heads)), (n, n)))
    entries = graph.tocoo()
    used = np.isin(entries.row.astype(np.int64) * n + entries.col, tails * n + heads)
    bounds = sl.estimate_steiner_forest(graph, pairs, metric=METRIC, rng=0)
    rounded = case.family == "forest_jmp" and n >= 500
    low, high = (case.optimum * (1 + sign * (1e-3 if rounded else 1e-12)) for sign in (-1, 1))
    checks = {
        "connects each pair": (part[pairs[:, 0]] == part[pairs[:, 1]]).all(),
        "has no cycle": count == n - len(tails),
        "uses the graph's edges": used.sum() == len(tails),
        "cost is the sum of the weights": np.isclose(entries.data[used].sum(), forest.cost, 1e-12),
        "lower <= optimum <= cost": forest.lower <= high and low <= forest.cost,
        "cost <= 2 * lower": forest.cost <= 2 * forest.lower,
        "the estimate's interval holds the optimum": bounds.lower <= high and low <= bounds.upper,
    }
    return [f"{case.family}/{case.name}: {name}" for name, held in checks.items() if not held]


def print_quality(cases: list[Case]) -> list[str]:
    print("| Set | Instances | Proved optimal | Cost / optimum | Worst | Cost / lower | Worst |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    sets = {
        name: [c for c in cases if c.family == name] for name in sorted({c.family for c in cases})
    }
    sets["all forests"] = [case for case in cases if not is_tree(case)]
    sets["all trees"] = trees = [case for case in cases if is_tree(case)]
    for name, chosen in sets.items():
        ratios = [(c.forest.cost / c.optimum, c.forest.cost / c.forest.lower) for c in chosen]
        figures = [
            f"{f(r):.4f}" for r in zip(*ratios, strict=True) for f in (statistics.median, max)
        ]
        proofs = sum(case.forest.optimal for case in chosen)
        print(f"| {name} | {len(chosen)} | {proofs} | {' | '.join(figures)} |")
    gaps = [case.forest.cost / case.forest.lower for case in trees] or [1]
    checks = {
        "the trees' median cost / lower is at most 1.02": statistics.median(gaps) <= 1.02,
        "cost / optimum is at most 1.02": all(c.forest.cost <= 1.02 * c.optimum for c in cases),
    }
    return [name for name, held in checks.items() if not held]


def is_tree(case: Case) -> bool:
    """Whether the pairs tie all the terminals together."""
    pairs, shape = case.instance.pairs, case.instance.graph.shape
    part = connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape))[1]
    return len(np.unique(part[pairs])) == 1


def fastest(task: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time of some runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def race(case: Case, repeats: int) -> list[str]:
    """Print a row. Each library starts from its own form of the graph."""
    import networkx as nx

    graph = nx.from_scipy_sparse_array(case.instance.graph)
    terminals = np.unique(case.instance.pairs).tolist()
    mehlhorn = nx.approximation.steiner_tree
    theirs, tree = fastest(lambda: mehlhorn(graph, terminals, method="mehlhorn"), repeats)
    ours, forest = fastest(lambda: solve(case.instance), repeats)
    cost = tree.size("weight")
    print(
        f"| {case.family}/{case.name} | {len(terminals):,} | {ours * 1e3:,.1f} "
        f"| {theirs * 1e3:,.0f} | {theirs / ours:.1f} "
        f"| {forest.cost / case.optimum:.4f} | {cost / case.optimum:.4f} |"
    )
    won = theirs >= LEAST_SPEEDUP * ours and forest.cost <= cost
    return [] if won else [f"{case.name}: {LEAST_SPEEDUP} times as fast, at no higher cost"]


def print_races(cases: list[Case], repeats: int) -> list[str]:
    print("\n| Instance | Terminals | ms | networkx, ms | Speed-up | Cost / optimum | networkx |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    large = [case for case in cases if len(case.instance.pairs) + 1 >= RACE_TERMINALS]
    return [f for case in large if case.family.startswith("pace") for f in race(case, repeats)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="timed runs; 0 skips the race")
    options = parser.parse_args()
    cases = list(load(options.folder))
    failed = [fault for case in cases for fault in faults(case)] + print_quality(cases)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"\nPeak memory of the process, before networkx is loaded: {peak / 1e6:.0f} MB")
    if peak > MOST_BYTES:
        failed.append("peak memory is at most 1 GB")
    if options.repeats > 0:
        failed += print_races(cases, options.repeats)
    for fault in failed:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
