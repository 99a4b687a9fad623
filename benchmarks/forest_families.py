"""The forest estimate on each family of points: its error, its interval and its queries.

    python benchmarks/forest_families.py

Prints a Markdown table. The exit status is 1 if a family misses a target.
"""

import math
import sys

import numpy as np

import real_data
import sublinear as sl
from families import forest_families

SEEDS = range(10)


def family_of(m):
    return forest_families(m, np.random.default_rng(0), real_data.places())


def queries_at(m):
    """For each family, its terminals and the queries spent on them."""
    return [
        (pairs.size, sl.estimate_steiner_forest(X, pairs, metric=metric, rng=0).queries)
        for _, X, pairs, metric in family_of(m)
    ]


def main():
    print("| Family | Estimate / cost | Upper / lower | Queries / m^1.5 | Exponent |")
    print("|---|--:|--:|--:|--:|")
    good = True
    rows = zip(family_of(20_000), queries_at(10**5), queries_at(10**6), strict=True)
    for (name, X, pairs, metric), (few, before), (m, queries) in rows:
        cost = sl.steiner_forest(X, pairs, metric=metric).cost
        results = [sl.estimate_steiner_forest(X, pairs, metric=metric, rng=seed) for seed in SEEDS]
        ratios = [result.estimate / cost for result in results]
        width = max(result.upper / result.lower for result in results)
        exponent = math.log(queries / before) / math.log(m / few)
        good &= not any(result.built or result.lower > cost for result in results)
        good &= 0.8 <= min(ratios) and max(ratios) <= 1.2 and (width <= 10 or name == "I1")
        good &= queries <= 40 * m**1.5 and exponent <= 1.6
        figures = f"{width:.1f} | {queries / m**1.5:.1f} | {exponent:.2f}"
        print(f"| {name} | {min(ratios):.2f} to {max(ratios):.2f} | {figures} |", flush=True)
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
