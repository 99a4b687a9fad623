"""The types of arrays that pass between layers, and the one form in which kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Masks = NDArray[np.uint32]  # sets of radii, a bit for each
Rows = NDArray[Any]  # two-dimensional, as kernels read them


def frozen(array: Any, dtype: Any = None) -> NDArray[Any]:
    """A read-only, contiguous, aligned view or copy: one type for Numba, and safe from writes."""
    view = np.require(np.asarray(array), dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view
