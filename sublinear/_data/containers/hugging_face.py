"""Extracts the Arrow data behind a Hugging Face dataset or column."""

from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from .libraries import is_instance


def dataset_values(X: Any) -> Any:
    """The values of a dataset or column, as Arrow data where possible.

    If the dataset has a custom transform, or the column is nested inside a list or is encoded as
    JSON, the library itself must produce the values.
    """
    dataset = X
    path: list[str] = []  # the names that lead to a nested column, as in `dataset["a"]["b"]`
    while is_instance(dataset, "datasets", "Column"):
        path.insert(0, dataset.column_name)
        dataset = dataset.source
    if not is_instance(dataset, "datasets", "Dataset") or dataset.format["type"] == "custom":
        return X[:]
    table = _arrow_table(dataset, path[:1] or dataset.format["columns"])
    for name in path[:-1]:
        if not hasattr(table[name].type, "fields"):  # not a struct
            return X[:]
        table = type(table).from_struct_array(table[name])
    if path:
        column = table[path[-1]]
        return _decoded(dataset, path) if _holds_json(column.type) else column
    encoded = [field.name for field in table.schema if _holds_json(field.type)]
    if not encoded:
        return table
    import pandas as pd  # which `datasets` requires

    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame.assign(**{name: pd.Series(_decoded(dataset, [name])) for name in encoded})


def _holds_json(arrow_type: Any) -> bool:
    return "extension<arrow.json>" in str(arrow_type)  # at any depth


def _decoded(dataset: Any, path: list[str]) -> list[Any]:
    """The Python values of a column, whatever the dataset's format."""
    return reduce(getitem, path, dataset.with_format(None))[:]


def _arrow_table(dataset: Any, names: list[str]) -> Any:
    """The named columns as an Arrow table.

    A shuffled or filtered dataset keeps a list of row indices, and the library would fetch those
    rows one by one. A `take` from each chunk is faster, and one from all would copy them all first.
    """
    if (row_indices := getattr(dataset, "_indices", None)) is not None:
        table = dataset.data.table.select(names)
        batches = table.to_batches()
        rows, inverse = np.unique(row_indices.column(0).to_numpy(), return_inverse=True)
        starts = np.cumsum([0, *map(len, batches)])
        rows_by_batch = np.split(rows.astype(np.int64), np.searchsorted(rows, starts[1:]))
        try:
            taken = [batch.take(rows_by_batch[k] - starts[k]) for k, batch in enumerate(batches)]
            return table.from_batches(taken, table.schema).take(inverse)
        except ValueError:  # too many values for the offsets of one Arrow array
            pass
    return dataset.with_format("arrow", names)[:]
