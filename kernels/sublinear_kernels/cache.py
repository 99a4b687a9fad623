"""The disk cache of compiled kernels.

Numba's own cache looks only at the file that holds a kernel, so it would run a stale callee
after an upgrade, and its shared index lets two processes write one file. Here each compiled
signature has a file of its own, named by a digest of all that the code depends on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, types
from numba.core.typing import Signature


@functools.cache
def _sources() -> bytes:
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _has_user_code(kind: Any) -> bool:
    kind = kind.args if isinstance(kind, Signature) else kind
    if isinstance(kind, types.BaseTuple | tuple):
        return any(map(_has_user_code, kind))
    return not isinstance(kind, types.Array | types.Number | types.Boolean)


class KernelCache(caching.FunctionCache):
    """One file for each signature. A signature that holds a user's function is never stored."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._sources = _sources()

    def _path(self, signature: Any, codegen: Any) -> Path:
        facts = (signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK, numba.config.OPT)
        digest = hashlib.sha256(self._sources + repr(facts).encode()).hexdigest()[:24]
        return Path(self.cache_path) / f"{self._impl.filename_base}.{digest}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if _has_user_code(sig):
            return None
        target_context.refresh()
        try:
            stored = pickle.loads(self._path(sig, target_context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return self._impl.rebuild(target_context, stored)

    def save_overload(self, sig: Any, data: Any) -> None:
        if _has_user_code(sig) or not self._impl.check_cachable(data):
            return
        path = self._path(sig, data.codegen)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with contextlib.suppress(OSError):
            partial.write_bytes(serialize.dumps(self._impl.reduce(data)))
            os.replace(partial, path)
