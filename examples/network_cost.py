"""Budget a network between 20,000 sites, then build one."""

import numpy as np

import sublinear as sl

rng = np.random.default_rng(0)
towns = rng.uniform(0, 500, (40, 2))  # km
sites = towns[rng.integers(40, size=20_000)] + rng.normal(0, 8, (20_000, 2))
pairs = rng.permutation(20_000).reshape(-1, 2)

budget = sl.estimate_steiner_forest(sites, pairs, rng=0)
print(f"about {budget.estimate:,.0f} km")
print("with 99% confidence, the best network takes")
print(f"    {budget.terminal_lower:,.0f} to {budget.upper:,.0f} km if links run from site to site")
print(f"    {budget.lower:,.0f} to {budget.upper:,.0f} km if they may also meet anywhere else")

forest = sl.steiner_forest(sites, pairs)
print(f"built: {forest.cost:,.0f} km in {len(forest.edges):,} links")
print(f"    links from site to site cannot do with less than {forest.terminal_lower:,.0f} km")
