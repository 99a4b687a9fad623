"""The Arrow data behind a Hugging Face dataset or column."""

from typing import Any

from .libraries import is_instance


def dataset_values(X: Any) -> Any:
    """The values, as Arrow data unless a transform must run or a column lies within lists."""
    source = X
    path: list[str] = []
    while is_instance(source, "datasets", "Column"):
        source, path = source.source, [source.column_name, *path]
    if not is_instance(source, "datasets", "Dataset") or source.format["type"] == "custom":
        return X[:]
    table = _table(source, path[:1] or source.format["columns"])
    for name in path[:-1]:
        if not hasattr(table[name].type, "fields"):
            return X[:]
        table = type(table).from_struct_array(table[name])
    return table[path[-1]] if path else table


def _table(dataset: Any, names: list[str]) -> Any:
    """These columns. After a shuffle or a filter, the library would fetch the rows one by one."""
    if (picks := getattr(dataset, "_indices", None)) is not None:
        try:
            return dataset.data.table.select(names).take(picks.column(0))
        except ValueError:  # too many values for the offsets of one Arrow array
            pass
    return dataset.with_format("arrow", names)[:]
