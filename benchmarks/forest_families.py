"""Measures the forest estimate on each family of points: its error, intervals and queries.

    python benchmarks/forest_families.py [accuracy | mixtures | pairs | queries]

Prints Markdown tables. The exit status is 1 if a family misses one of the goals checked below.
"""

import math
import sys
from functools import partial
from itertools import chain

import numpy as np

import real_data
import sublinear as sl
from demands import mixed_demands, random_mixture, real_demands
from families import forest_families, hard_forests, random_pairs, road_graph

SEEDS = range(10)


def standard_families(m):
    return forest_families(m, np.random.default_rng(0), real_data.places())


def accuracy(m=20_000):
    """Print the table of errors and interval widths, and yield whether each goal is met."""
    print("| Family | Estimate / cost | Mean | Upper / terminal_lower | Upper / lower |")
    print("|---|--:|--:|--:|--:|")
    for name, X, pairs, metric in chain(
        standard_families(m),
        real_demands(m, np.random.default_rng(0)),
        hard_forests(m, np.random.default_rng(0)),
    ):
        forest = sl.steiner_forest(X, pairs, metric=metric)
        results = [sl.estimate_steiner_forest(X, pairs, metric=metric, rng=seed) for seed in SEEDS]
        estimate, lower, terminal_lower, upper = np.array(
            [(r.estimate, r.lower, r.terminal_lower, r.upper) for r in results]
        ).T
        ratios = estimate / forest.cost
        errors = f"{ratios.min():.2f} to {ratios.max():.2f} | {ratios.mean():.3f}"
        widths = f"{max(upper / terminal_lower):.2f} | {max(upper / lower):.2f}"
        print(f"| {name} | {errors} | {widths} |", flush=True)
        yield not any(result.built for result in results) and terminal_lower.max() <= forest.cost
        yield abs(ratios - 1).max() <= 0.1 and abs(ratios.mean() - 1) <= 0.05
        yield max(upper / lower) <= 3.2


def _ratios_to_cost(X, pairs, seeds):
    """The estimate and the upper bound for each seed, as multiples of a built forest's cost."""
    cost = sl.steiner_forest(X, pairs, metric="euclidean").cost
    results = [sl.estimate_steiner_forest(X, pairs, metric="euclidean", rng=s) for s in seeds]
    return np.array([(result.estimate, result.upper) for result in results]) / cost


def mixtures(m=10_000, n_random=200):
    """Print the errors on mixed demands, and yield whether each goal is met."""
    print("| Mixture | Estimate / cost | Median | Upper / cost | Median |")
    print("|---|--:|--:|--:|--:|")
    rows = {
        name: _ratios_to_cost(X, pairs, SEEDS)
        for name, X, pairs, _ in mixed_demands(m, np.random.default_rng(0))
    }
    rows[f"{n_random} random mixtures"] = np.vstack(
        [
            _ratios_to_cost(*random_mixture(m, np.random.default_rng(s)), [s])
            for s in range(n_random)
        ]
    )
    for name, ratios in rows.items():
        cells = [f"{x.min():.2f} to {x.max():.2f} | {np.median(x):.3f}" for x in ratios.T]
        print(f"| {name} | {' | '.join(cells)} |")
        estimates, uppers = ratios.T
        yield abs(estimates - 1).max() <= 0.06 and uppers.max() <= 1.2


def random_demands(m=10_000, n_nodes=8000):
    """Print the widths for random disjoint pairs, on points and on roads, and yield the goals."""
    rng = np.random.default_rng(0)
    print("| Points | Cost / terminal_lower | Upper / terminal_lower | Upper / lower |")
    print("|---|--:|--:|--:|")
    for name, X, goals in (
        ("Uniform in the plane", rng.random((m, 2)), (1.12, 1.3, 1.6)),
        ("A grid", np.indices((100, m // 100)).reshape(2, -1).T, (1.12, 1.3, 1.6)),
        ("Uniform in 6 dimensions", rng.random((m, 6)), (2, 1.65, 3)),
    ):
        demands = random_pairs(m, rng)
        forest = sl.steiner_forest(X, demands, metric="euclidean")
        results = [sl.estimate_steiner_forest(X, demands, rng=seed) for seed in SEEDS]
        widths = (
            forest.cost / forest.terminal_lower,
            max(result.upper / result.terminal_lower for result in results),
            max(result.upper / result.lower for result in results),
        )
        print(f"| {name} | {' | '.join(f'{width:.2f}' for width in widths)} |", flush=True)
        yield from np.less_equal(widths, goals)
    roads = road_graph(n_nodes, rng)
    solve = partial(sl.steiner_forest, roads, metric="shortest_path")
    print("\n| Pairs on roads | Median cost / lower | Worst cost / one tree |\n|--:|--:|--:|")
    for n_pairs in 10, 20, 50, 100, 200, 500:
        ratios = []
        for _ in SEEDS:
            demands = rng.choice(n_nodes, (n_pairs, 2), replace=False)
            forest = solve(demands)
            tree = solve(groups=[demands.ravel()])
            ratios.append((forest.cost / forest.lower, forest.cost / tree.cost))
        to_lower, to_tree = np.transpose(ratios)
        print(f"| {n_pairs} | {np.median(to_lower):.2f} | {to_tree.max():.3f} |", flush=True)
        yield np.median(to_lower) <= 1.35 and to_tree.max() <= 1


def queries_at(m):
    """For each family, its name, its number of terminals, and the pairs that were evaluated."""
    return [
        (name, pairs.size, sl.estimate_steiner_forest(X, pairs, metric=metric, rng=0).queries)
        for name, X, pairs, metric in standard_families(m)
    ]


def queries():
    """Print the table of query counts and their growth, and yield whether each goal is met."""
    print("| Family | Queries / m^1.5 | Exponent |")
    print("|---|--:|--:|")
    for (name, small_m, small_evals), (_, m, n_evals) in zip(
        queries_at(10**5), queries_at(10**6), strict=True
    ):
        exponent = math.log(n_evals / small_evals) / math.log(m / small_m)
        print(f"| {name} | {n_evals / m**1.5:.3f} | {exponent:.2f} |", flush=True)
        yield n_evals <= 40 * m**1.5 and exponent <= 1.6


if __name__ == "__main__":
    tables = {
        "accuracy": accuracy,
        "mixtures": mixtures,
        "pairs": random_demands,
        "queries": queries,
    }
    goals_met = [met for name in sys.argv[1:] or tables for met in tables[name]()]
    sys.exit(0 if all(goals_met) else 1)
