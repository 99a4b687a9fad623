"""A Hugging Face dataset gives the values that the library itself gives."""

import datasets
import numpy as np
import pyarrow as pa
import pytest

import sublinear as sl
from sublinear._data.containers.frames import dataset_values

TEXTS = ["first line\nsecond line", "other text", "first line second line"]
VECTORS = [[0.0, 1.0], [5.0, 5.0], [0.0, 1.1]]
POOL = pa.proxy_memory_pool(pa.default_memory_pool())  # which must outlive its buffers


@pytest.mark.parametrize("format_type", [None, "arrow", "numpy"])
def test_json_is_decoded(format_type):
    json = datasets.Json()
    features = {"text": json, "v": json, "words": datasets.List(json), "meta": {"text": json}}
    columns = {
        "text": TEXTS,
        "v": VECTORS,
        "words": [text.split() for text in TEXTS],
        "meta": [{"text": text} for text in TEXTS],
    }
    data = datasets.Dataset.from_dict(columns, datasets.Features(features)).select([2, 1, 0])
    formatted = data.with_format(format_type)
    expected = sl.shingles(TEXTS[::-1])
    for texts in data["text"], data["meta"]["text"], formatted.select_columns("text"):
        assert (sl.shingles(texts) != expected).nnz == 0
    assert dataset_values(data["words"]) == columns["words"][::-1]
    for X in data["v"], formatted.select_columns("v"):
        assert sl.deduplicate(X, 0.2).kept.tolist() == [0, 1]


@pytest.mark.parametrize("n_rows", [0, 1, 40])
def test_a_selection_copies_only_its_rows(n_rows):
    chunks = [[f"{k} {row}" * 500 for row in range(100 * (k % 3))] for k in range(9)]
    table = pa.table({"text": pa.chunked_array(chunks, pa.string())})
    rows = np.random.default_rng(0).integers(len(table), size=n_rows).tolist()
    data = datasets.Dataset(table).select([*rows, *rows[:1], len(table) - 1, 0][: 2 * n_rows])
    default = pa.default_memory_pool()
    pa.set_memory_pool(POOL)
    try:
        values = dataset_values(data["text"]).to_pylist()
    finally:
        pa.set_memory_pool(default)
    assert values == data["text"][:]
    assert POOL.max_memory() < table.nbytes / 4
