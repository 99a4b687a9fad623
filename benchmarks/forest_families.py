"""Measures the forest estimate on each family of points: its error, intervals and queries.

    python benchmarks/forest_families.py [accuracy | queries]

Prints Markdown tables. The exit status is 1 if a family misses one of the goals checked below.
"""

import math
import sys
from itertools import chain

import numpy as np

import real_data
import sublinear as sl
from demands import real_demands
from families import forest_families, hard_forests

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
    tables = {"accuracy": accuracy, "queries": queries}
    goals_met = [met for name in sys.argv[1:] or tables for met in tables[name]()]
    sys.exit(0 if all(goals_met) else 1)
