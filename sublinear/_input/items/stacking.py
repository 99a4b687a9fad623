"""Two inputs as one: the rows of `against`, and then those of `X`."""

from typing import Any

import numpy as np

from .metrics import metric_named
from .rows import array_space, as_rows
from .source import Source


def stacked_source(against: Any, X: Any, metric: Any, batched: bool) -> tuple[Source, int]:
    """The items of both, and how many of them come from `against`."""
    first, second, named = as_rows(against), as_rows(X), metric_named(metric)
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"against has {first.shape[1]} columns, but X has {second.shape[1]}")
    return Source.of_rows(array_space(np.concatenate([first, second]), named), named), len(first)
