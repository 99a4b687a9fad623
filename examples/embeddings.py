"""Count the near-duplicates among embeddings, choose a radius, and remove them.

    python examples/embeddings.py [VECTORS.npy]

Without a file, it generates 100,000 vectors around 20,000 random topics.
"""

import sys

import numpy as np

import sublinear as sl

if len(sys.argv) > 1:
    X = np.load(sys.argv[1], mmap_mode="r")  # a memory map, so the file need not fit in memory
else:
    rng = np.random.default_rng(0)
    topics = rng.normal(size=(20_000, 96))
    X = topics[rng.integers(len(topics), size=100_000)]
    noise_scale = rng.uniform(0.1, 0.6, size=(len(X), 1))
    X += noise_scale * rng.normal(size=X.shape)

# 1. Estimate how many rows would be removed, without removing them.
# The radius is a distance: "similarity at least 0.9" is a cosine radius of 0.1.
for radius in (0.02, 0.05, 0.1):
    count = sl.estimate_duplicates(X, radius, metric="cosine", rng=0)
    print(f"similarity {1 - radius:.2f} or more: {count}")

# 2. Find the radius that keeps about a third of the rows, and deduplicate at that radius.
# The number kept depends on the order in which rows are taken, so both calls get the same `keep`.
radius = sl.radius_for_size(X, len(X) // 3, metric="cosine", rng=0).radius
result = sl.deduplicate(X, radius, metric="cosine", rng=0)
print(f"a radius of {radius:.3f} leaves about a third: keeping {len(result.kept):,} rows")

# 3. Inspect the removed rows that are furthest from the kept row that represents them.
print("the most doubtful removals:")
for removal in result.doubtful(count=3):
    print(f"    row {removal.row}, at {removal.distance:.3f} from row {removal.representative}")
