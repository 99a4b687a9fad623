"""Writes selected rows to a new folder of Parquet files, which appears only once it is complete."""

import os
import shutil
import uuid
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.indices import as_indices
from sublinear._support.run import Run
from sublinear._support.scratch import DISK_FULL_ERRNOS

from .part import Part, import_pyarrow

_TEMP_SUFFIX = ".partial"
_MAX_ROW_GROUP_BYTES = 2**25


def as_mask(kept: Any, n_rows: int) -> NDArray[np.bool_]:
    """A Boolean mask of the rows, from a mask, row numbers, or a result that has a `mask`."""
    # The `mask` of a masked array marks missing values, and that of a pandas Series is a method.
    if not isinstance(kept, np.ndarray) and hasattr(kept, "mask") and not callable(kept.mask):
        kept = kept.mask
    if np.ma.is_masked(kept) or np.asarray(kept).dtype != bool:
        mask = np.zeros(n_rows, bool)
        mask[as_indices(kept, "kept", n_rows)] = True  # `as_indices` rejects missing values
        return mask
    if np.shape(kept) != (n_rows,):
        raise ValueError(f"kept must be a mask of shape ({n_rows},), not {np.shape(kept)}")
    return np.asarray(kept)


def write_folder(
    selections: list[tuple[Part, NDArray[np.bool_]]], folder: Path, memory: int, workers: int | None
) -> list[Path]:
    """Write one file for each `(part, mask)` that selects a row, and return the files' paths.

    The files get hidden names in a hidden staging folder. They are renamed once all are on disk,
    and then so is the folder.
    """
    _check_available(folder)
    # If no row is selected, one empty file still records the schema.
    selections = [(part, mask) for part, mask in selections if mask.any()] or selections[:1]
    n_digits = max(5, len(str(len(selections))))
    names = [
        _partition_path(part.path) / f"part-{k:0{n_digits}}.parquet"
        for k, (part, _) in enumerate(selections)
    ]
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}{_TEMP_SUFFIX}")
    temp_paths = [staging / name.with_name(f".{name.stem}{_TEMP_SUFFIX}") for name in names]
    try:
        with Run(workers) as run:
            n_threads = min(run.workers, len(selections))
            group_bytes = min(memory // (8 * n_threads), _MAX_ROW_GROUP_BYTES)

            def write(k: int) -> None:
                part, mask = selections[k]
                _write_file(part, mask, path=temp_paths[k], row_group_bytes=group_bytes, run=run)

            run.map(write, range(len(selections)), long=True)
        for temp_path, name in zip(temp_paths, names, strict=True):
            temp_path.rename(staging / name)
        if folder.exists():
            shutil.copymode(folder, staging)
            folder.rmdir()  # fails if a file has appeared in it meanwhile
        staging.rename(folder)
    except OSError as error:
        if error.errno in DISK_FULL_ERRNOS:
            message = f"the disk is full or over a limit, so {folder} was not written"
            raise OSError(error.errno, f"{message}; free space, or choose another") from error
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return [folder / name for name in names]


def _check_available(folder: Path) -> None:
    """Raise unless `folder` is new, or is an empty folder that a rename can replace."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is in use, and is never overwritten; name a new folder")
    if os.path.ismount(folder) or folder == Path.cwd():
        raise FileExistsError(f"{folder} cannot be replaced; name a new folder inside it")


def _partition_path(path: Path) -> Path:
    """The `key=value` folders directly above a file, which hold its Hive partition columns."""
    innermost_first = list(takewhile(lambda name: "=" in name, reversed(path.parent.parts)))
    return Path(*reversed(innermost_first))


def _write_file(
    part: Part, mask: NDArray[np.bool_], path: Path, row_group_bytes: int, run: Run
) -> None:
    """Write the rows of `part` that are in `mask`, and flush the file to disk."""
    pa = import_pyarrow()
    schema = part.schema()
    # The values in vectors seldom repeat, so only the other columns get dictionary encoding.
    flat_columns = [field.name for field in schema if not field.type.num_fields]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        with pa.parquet.ParquetWriter(
            file, schema, use_dictionary=flat_columns, write_page_checksum=True
        ) as writer:
            pending = []  # the batches of the next row group
            pending_bytes = 0
            for batch in part.record_batches(mask, batch_bytes=row_group_bytes // 4):
                if run.stop[0]:
                    return
                pending.append(batch)
                pending_bytes += batch.nbytes
                if pending_bytes >= row_group_bytes:
                    writer.write_table(pa.Table.from_batches(pending))
                    pending = []
                    pending_bytes = 0
            if any(map(len, pending)):
                writer.write_table(pa.Table.from_batches(pending))
        file.flush()
        os.fsync(file.fileno())
