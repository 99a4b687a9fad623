"""Deduplicate a folder of Parquet texts, and check a test set against it. Needs pyarrow.

    python examples/texts.py [TRAIN_FOLDER TEST_FOLDER OUTPUT_FOLDER]

The files have a column named "text". Without arguments, it makes up 50,000 texts in a temporary
folder.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sublinear as sl

RADIUS = 0.3  # a Jaccard similarity of at least 0.7


def main(train_folder, test_folder, output_folder):
    # 1. Read the texts in batches, and keep only the hashes of their word 3-grams.
    files = sl.open_rows(train_folder, column="text")
    train = sl.shingles(files)

    # 2. Of similar texts, keep the one with the most shingles, and write it with all its columns.
    result = sl.deduplicate(train, RADIUS, "jaccard", keep=train.sum(axis=1))
    print(result)
    print(f"wrote {len(files.write(result, output_folder))} files")

    # 3. Hashes from two calls can be compared, so the test set is shingled on its own.
    test = sl.shingles(sl.open_rows(test_folder, column="text"))
    leaks = sl.deduplicate(test, RADIUS, "jaccard", against=train, within=False)
    print(f"{len(leaks.removed):,} of {test.shape[0]:,} test texts are also in the training set")
    for row in leaks.removed[:3]:
        path, row_in_file = files.locate(leaks.match[row])
        print(f"test row {row} is {leaks.distance[row]:.2f} from row {row_in_file} of {path.name}")


def make_up_texts(folder):
    """Each text is one of 100,000, with about one of its 40 words changed."""
    rng = np.random.default_rng(0)
    originals = rng.integers(5000, size=(100_000, 40))
    for name, n_files in ("train", 9), ("test", 1):
        (folder / name).mkdir()
        for k in range(n_files):
            words = originals[rng.integers(len(originals), size=5000)]
            words[rng.random(words.shape) < 0.02] = 0
            texts = [" ".join(f"w{word}" for word in row) for row in words.tolist()]
            pq.write_table(pa.table({"text": texts}), folder / name / f"part-{k}.parquet")


if len(sys.argv) == 4:
    main(*sys.argv[1:])
elif len(sys.argv) == 1:
    with tempfile.TemporaryDirectory() as temporary:
        make_up_texts(Path(temporary))
        main(*(Path(temporary, name) for name in ("train", "test", "kept")))
else:
    sys.exit(__doc__)
