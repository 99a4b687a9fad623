"""Check forests and bounds against published optima, and time large trees against networkx.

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
MIN_TIMED_TERMINALS = 1000  # PACE instances with this many terminals are timed
MIN_SPEEDUP = 10
MAX_PEAK_BYTES = 10**9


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
            yield Case(
                family=row["set"],
                name=row["file"],
                optimum=float(row["optimum"]),
                instance=instance,
                forest=solve(instance),
            )


def failed_checks(case: Case) -> list[str]:
    """The checks that a case fails."""
    graph = case.instance.graph
    pairs = case.instance.pairs
    forest = case.forest
    n = graph.shape[0]
    tails, heads = np.asarray(forest.edges, np.int64).T
    forest_matrix = coo_array((np.ones(len(tails)), (tails, heads)), (n, n))
    n_components, component = connected_components(forest_matrix)
    entries = graph.tocoo()
    used = np.isin(entries.row.astype(np.int64) * n + entries.col, tails * n + heads)
    bounds = sl.estimate_steiner_forest(graph, pairs, metric=METRIC, rng=0)
    optimum_is_rounded = case.family == "forest_jmp" and n >= 500
    tolerance = 1e-3 if optimum_is_rounded else 1e-12
    low = case.optimum * (1 - tolerance)
    high = case.optimum * (1 + tolerance)
    checks = {
        "connects each pair": (component[pairs[:, 0]] == component[pairs[:, 1]]).all(),
        "has no cycle": n_components == n - len(tails),
        "uses the graph's edges": used.sum() == len(tails),
        "cost is the sum of the weights": np.isclose(
            entries.data[used].sum(), forest.cost, rtol=1e-12
        ),
        "lower <= optimum <= cost": forest.lower <= high and low <= forest.cost,
        "cost <= 2 * lower": forest.cost <= 2 * forest.lower,
        "the estimate's interval holds the optimum": bounds.lower <= high and low <= bounds.upper,
    }
    return [f"{case.family}/{case.name}: {name}" for name, passed in checks.items() if not passed]


def print_quality(cases: list[Case]) -> list[str]:
    """Print the table of costs against optima and lower bounds, and return the failed checks."""
    print("| Set | Instances | Proved optimal | Cost / optimum | Worst | Cost / lower | Worst |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    families = sorted({case.family for case in cases})
    sets = {family: [case for case in cases if case.family == family] for family in families}
    sets["all forests"] = [case for case in cases if not is_tree(case)]
    sets["all trees"] = [case for case in cases if is_tree(case)]
    for name, chosen in sets.items():
        ratios = [(c.forest.cost / c.optimum, c.forest.cost / c.forest.lower) for c in chosen]
        columns = zip(*ratios, strict=True)
        figures = [f"{statistics.median(column):.4f} | {max(column):.4f}" for column in columns]
        n_proved = sum(case.forest.optimal for case in chosen)
        print(f"| {name} | {len(chosen)} | {n_proved} | {' | '.join(figures)} |")
    tree_ratios = [case.forest.cost / case.forest.lower for case in sets["all trees"]] or [1]
    checks = {
        "the trees' median cost / lower is at most 1.02": statistics.median(tree_ratios) <= 1.02,
        "cost / optimum is at most 1.02": all(c.forest.cost <= 1.02 * c.optimum for c in cases),
    }
    return [name for name, passed in checks.items() if not passed]


def is_tree(case: Case) -> bool:
    """Whether the pairs put all terminals in one group, which makes it a Steiner tree problem."""
    pairs = case.instance.pairs
    demands = coo_array((np.ones(len(pairs)), tuple(pairs.T)), case.instance.graph.shape)
    _, component = connected_components(demands)
    return len(np.unique(component[pairs])) == 1


def fastest(task: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The best time of `repeats` runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare_with_networkx(case: Case, repeats: int) -> list[str]:
    """Print a row, and return the failed checks. Each library starts from its own graph type."""
    import networkx as nx

    graph = nx.from_scipy_sparse_array(case.instance.graph)
    terminals = np.unique(case.instance.pairs).tolist()
    steiner_tree = nx.approximation.steiner_tree
    peer_seconds, tree = fastest(lambda: steiner_tree(graph, terminals, method="mehlhorn"), repeats)
    seconds, forest = fastest(lambda: solve(case.instance), repeats)
    peer_cost = tree.size("weight")
    print(
        f"| {case.family}/{case.name} | {len(terminals):,} | {seconds * 1e3:,.1f} "
        f"| {peer_seconds * 1e3:,.0f} | {peer_seconds / seconds:.1f} "
        f"| {forest.cost / case.optimum:.4f} | {peer_cost / case.optimum:.4f} |"
    )
    passed = peer_seconds >= MIN_SPEEDUP * seconds and forest.cost <= peer_cost
    return [] if passed else [f"{case.name}: {MIN_SPEEDUP} times as fast, at no higher cost"]


def print_timings(cases: list[Case], repeats: int) -> list[str]:
    print("\n| Instance | Terminals | ms | networkx, ms | Speed-up | Cost / optimum | networkx |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    large = [case for case in cases if len(case.instance.pairs) + 1 >= MIN_TIMED_TERMINALS]
    large_pace = [case for case in large if case.family.startswith("pace")]
    return [check for case in large_pace for check in compare_with_networkx(case, repeats)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="timed runs; 0 skips the timing")
    options = parser.parse_args()
    cases = list(load(options.folder))
    failed = [check for case in cases for check in failed_checks(case)] + print_quality(cases)
    unit = 1 if sys.platform == "darwin" else 1024  # bytes in a unit of `ru_maxrss`
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"\nPeak memory of the process, before networkx is loaded: {peak / 1e6:.0f} MB")
    if peak > MAX_PEAK_BYTES:
        failed.append("peak memory is at most 1 GB")
    if options.repeats > 0:
        failed += print_timings(cases, options.repeats)
    for check in failed:
        print(f"FAILED: {check}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
