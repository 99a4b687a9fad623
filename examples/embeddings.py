"""Count the near-duplicates among embeddings, choose a radius, and remove them.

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
for radius in (0.02, 0.05, 0.1):
    count = sl.estimate_duplicates(X, radius, "cosine", rng=0)
    print(f"similarity {1 - radius:.2f} or more: {count}")

# The size depends on the order in which rows are taken, so both calls get the same `keep`.
radius = sl.radius_for_size(X, len(X) // 3, metric="cosine", keep="first", rng=0).radius
result = sl.deduplicate(X, radius, "cosine", keep="first", rng=0)
print(f"a radius of {radius:.3f} leaves about a third: keeping {len(result.kept):,} rows")

print("the most doubtful removals:")
for removal in result.doubtful(3):
    print(f"    row {removal.row}, at {removal.distance:.3f} from row {removal.representative}")
