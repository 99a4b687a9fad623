"""Estimate the length of a network that connects 10,000 pairs of sites, and then build one.

    python examples/network_cost.py

This is the Steiner forest problem: each pair must be connected, and pairs may share links.
"""

import numpy as np

import sublinear as sl

# 20,000 sites around 40 towns, with coordinates in kilometres, paired off at random.
n_sites = 20_000
rng = np.random.default_rng(0)
towns = rng.uniform(0, 500, size=(40, 2))
sites = towns[rng.integers(len(towns), size=n_sites)] + rng.normal(0, 8, size=(n_sites, 2))
pairs = rng.permutation(n_sites).reshape(-1, 2)  # each row has the row numbers of two sites

# 1. Estimate the length by sampling, without building the network.
length = sl.estimate_steiner_forest(sites, pairs, rng=0)
print(f"about {length.estimate:,.0f} km")
print("with 99% confidence, the best network takes")
print(f"    {length.terminal_lower:,.0f} to {length.upper:,.0f} km if links run from site to site")
print(f"    {length.lower:,.0f} to {length.upper:,.0f} km if they may also meet anywhere else")

# 2. Build a network. Its lower bound shows how much shorter the best one could be.
forest = sl.steiner_forest(sites, pairs)
print(f"built: {forest.cost:,.0f} km in {len(forest.edges):,} links")
print(f"    any network of links from site to site takes at least {forest.terminal_lower:,.0f} km")
