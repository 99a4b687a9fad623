"""Extracts the Arrow data behind a Hugging Face dataset or column."""

from typing import Any

from .libraries import is_instance


def dataset_values(X: Any) -> Any:
    """The values of a dataset or column, as Arrow data where possible.

    If the dataset has a custom transform, or the column is nested inside a list, the library
    itself must produce the values, with `X[:]`.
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
    return table[path[-1]] if path else table


def _arrow_table(dataset: Any, names: list[str]) -> Any:
    """The named columns as an Arrow table.

    A shuffled or filtered dataset keeps a list of row indices, and the library would fetch those
    rows one by one. A single `take` is faster.
    """
    if (row_indices := getattr(dataset, "_indices", None)) is not None:
        try:
            return dataset.data.table.select(names).take(row_indices.column(0))
        except ValueError:  # too many values for the offsets of one Arrow array
            pass
    return dataset.with_format("arrow", names)[:]
