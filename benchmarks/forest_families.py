"""The forest estimate on each family of points: its error, its intervals and its queries.

    python benchmarks/forest_families.py [accuracy | queries]

Prints Markdown tables. The exit status is 1 if a family misses a target.
"""

import math
import sys

import numpy as np

import real_data
import sublinear as sl
from demands import real_demands
from families import forest_families, hard_forests

SEEDS = range(10)


def family_of(m):
    return forest_families(m, np.random.default_rng(0), real_data.places())


def accuracy(m=20_000):
    print("| Family | Estimate / cost | Mean | Upper / terminal_lower | Upper / lower |")
    print("|---|--:|--:|--:|--:|")
    others = (make(m, np.random.default_rng(0)) for make in (real_demands, hard_forests))
    for name, X, pairs, metric in (family for some in (family_of(m), *others) for family in some):
        forest = sl.steiner_forest(X, pairs, metric=metric)
        results = [sl.estimate_steiner_forest(X, pairs, metric=metric, rng=seed) for seed in SEEDS]
        estimate, lower, least, upper = np.array(
            [(r.estimate, r.lower, r.terminal_lower, r.upper) for r in results]
        ).T
        ratios = estimate / forest.cost
        errors = f"{ratios.min():.2f} to {ratios.max():.2f} | {ratios.mean():.3f}"
        widths = f"{max(upper / least):.2f} | {max(upper / lower):.2f}"
        print(f"| {name} | {errors} | {widths} |", flush=True)
        yield not any(result.built for result in results) and least.max() <= forest.cost
        yield abs(ratios - 1).max() <= 0.1 and abs(ratios.mean() - 1) <= 0.05
        yield max(upper / lower) <= 3.2


def queries_at(m):
    """For each family, its name, its terminals and the queries spent on them."""
    return [
        (name, pairs.size, sl.estimate_steiner_forest(X, pairs, metric=metric, rng=0).queries)
        for name, X, pairs, metric in family_of(m)
    ]


def queries():
    print("| Family | Queries / m^1.5 | Exponent |")
    print("|---|--:|--:|")
    for (name, few, before), (_, m, spent) in zip(
        queries_at(10**5), queries_at(10**6), strict=True
    ):
        exponent = math.log(spent / before) / math.log(m / few)
        print(f"| {name} | {spent / m**1.5:.3f} | {exponent:.2f} |", flush=True)
        yield spent <= 40 * m**1.5 and exponent <= 1.6


if __name__ == "__main__":
    tables = {"accuracy": accuracy, "queries": queries}
    met = [good for name in sys.argv[1:] or tables for good in tables[name]()]
    sys.exit(0 if all(met) else 1)
