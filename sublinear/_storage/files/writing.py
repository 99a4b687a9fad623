"""Writes chosen rows to a new folder, which appears only once it is whole."""

import os
import shutil
import uuid
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.indices import indices
from sublinear._support.run import Run
from sublinear._support.scratch import FULL

from .part import Part, arrow

_UNFINISHED = ".partial"
_LARGEST_GROUP = 2**25  # bytes


def as_mask(kept: Any, n: int) -> NDArray[np.bool_]:
    """One Boolean a row, from a mask, row numbers, or a result that has a `mask`."""
    if not isinstance(kept, np.ndarray) and not callable(getattr(kept, "mask", len)):
        kept = kept.mask
    if np.ma.is_masked(kept) or np.asarray(kept).dtype != bool:
        mask = np.zeros(n, bool)
        mask[indices(kept, "kept", n)] = True
        return mask
    if np.shape(kept) != (n,):
        raise ValueError(f"kept must be a mask of shape ({n},), not {np.shape(kept)}")
    return np.asarray(kept)


def write_folder(
    parts: list[tuple[Part, NDArray[np.bool_]]], folder: Path, memory: int, workers: int | None
) -> list[Path]:
    """Write each part's masked rows under a hidden name, and then rename the folder."""
    _check_free(folder)
    chosen = [pair for pair in parts if pair[1].any()] or parts[:1]
    digits = max(5, len(str(len(chosen))))
    names = [
        _partition(part.path) / f"part-{k:0{digits}}.parquet" for k, (part, _) in enumerate(chosen)
    ]
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}{_UNFINISHED}")
    drafts = [staging / name.with_name(f".{name.stem}{_UNFINISHED}") for name in names]
    try:
        with Run(workers) as run:
            size = min(memory // (8 * min(run.workers, len(chosen))), _LARGEST_GROUP)
            tasks = [(*pair, draft) for pair, draft in zip(chosen, drafts, strict=True)]
            run.map(lambda task: _write(size, run, *task), tasks, long=True)
        for draft, name in zip(drafts, names, strict=True):
            draft.rename(staging / name)
        if folder.exists():
            shutil.copymode(folder, staging)
            folder.rmdir()  # which fails if anything has appeared in it
        staging.rename(folder)
    except OSError as error:
        if error.errno in FULL:
            message = f"the disk is full or over a limit, so {folder} was not written"
            raise OSError(error.errno, f"{message}; free space, or choose another") from error
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return [folder / name for name in names]


def _check_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is in use, and is never overwritten; name a new folder")
    if os.path.ismount(folder) or folder == Path.cwd():
        raise FileExistsError(f"{folder} cannot be replaced; name a new folder inside it")


def _partition(path: Path) -> Path:
    """The `key=value` folders around a file, which stand for columns."""
    return Path(*list(takewhile(lambda name: "=" in name, path.parent.parts[::-1]))[::-1])


def _write(size: int, run: Run, part: Part, mask: NDArray[np.bool_], path: Path) -> None:
    """One file, in row groups of about `size` bytes."""
    pa, schema = arrow(), part.schema()
    flat = [field.name for field in schema if not field.type.num_fields]  # vectors seldom repeat
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        with pa.parquet.ParquetWriter(
            file, schema, use_dictionary=flat, write_page_checksum=True
        ) as writer:
            batches, held = [], 0
            for batch in part.records(mask, size // 4):
                if run.stop[0]:
                    return
                batches.append(batch)
                if (held := held + batch.nbytes) >= size:
                    writer.write_table(pa.Table.from_batches(batches))
                    batches, held = [], 0
            if any(map(len, batches)):
                writer.write_table(pa.Table.from_batches(batches))
        file.flush()
        os.fsync(file.fileno())
