"""How many embeddings remain after removing near-duplicates, and which radius leaves a third?

    python examples/embeddings.py [VECTORS.npy]

Without a file, it makes up 100,000 vectors around 20,000 topics.
"""

import sys

import numpy as np

import sublinear as sl

if len(sys.argv) > 1:
    X = np.load(sys.argv[1], mmap_mode="r")
else:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 96))[rng.integers(20_000, size=100_000)]
    X += rng.uniform(0.1, 0.6, (len(X), 1)) * rng.normal(size=X.shape)

# The radius is a distance: "similarity at least 0.9" is a cosine radius of 0.1.
curve = sl.mis_curve(X, [0.05, 0.1, 0.15, 0.2, 0.25], metric="cosine", rng=0)
for radius, size, lower, upper in zip(
    curve.radii, curve.estimate, curve.lower, curve.upper, strict=True
):
    print(f"similarity below {1 - radius:.2f}: {size:,} remain ({lower:,} to {upper:,})")

found = sl.radius_for_size(X, len(X) // 3, metric="cosine", rng=0)
print(found)

# The same order gives the very set that was estimated.
keep = sl.greedy_mis(sl.radius_graph(X, found.radius, metric="cosine"), order=found.order)
print(f"keeping {len(keep):,} rows")
