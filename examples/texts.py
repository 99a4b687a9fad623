"""Deduplicate a folder of Parquet texts, and check a test set against it. Needs pyarrow.

    python examples/texts.py [TRAIN_FOLDER TEST_FOLDER OUTPUT_FOLDER]

The files have a column named "text". Without arguments, it makes up 50,000 texts in a temporary
folder.
"""

import sys
import tempfile
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import sublinear as sl

RADIUS = 0.3  # a similarity of at least 0.7


def main(train_folder, test_folder, output_folder):
    # 1. Read the texts in batches, and keep only the hashes of their word 3-grams.
    files = sl.open_rows(train_folder, column="text")
    train = sl.shingles(files)

    # 2. Of similar texts, keep the longest, and write it with all its columns.
    result = sl.deduplicate(train, RADIUS, "jaccard", keep=text_lengths(files))
    print(result)
    for removal in result.doubtful(1):
        removed, kept = files[[removal.row, removal.representative], 0]
        print(f"the most doubtful removal is {removed!r:.70}, for {kept!r:.70}")
    print(f"wrote {len(files.write(result, output_folder))} files")

    # 3. Hashes from two calls can be compared, so the test set is shingled on its own.
    test = sl.shingles(sl.open_rows(test_folder, column="text"))
    leaks = sl.deduplicate(test, RADIUS, "contained_in", against=train, within=False)
    print(f"{len(leaks.removed):,} of {test.shape[0]:,} test texts are quoted in the training set")
    for row in leaks.removed[:3]:
        path, row_in_file = files.locate(leaks.match[row])
        print(f"test row {row} is {leaks.distance[row]:.2f} from row {row_in_file} of {path.name}")


def text_lengths(files):
    """The characters in each text. Only one batch of the texts is in memory at a time."""
    parts = (pq.ParquetFile(path).iter_batches(columns=["text"]) for path in files.paths)
    batches = chain.from_iterable(parts)
    return pa.chunked_array(pc.utf8_length(batch["text"]).fill_null(0) for batch in batches)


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
