"""Writes selected rows to a new folder of Parquet files, which appears only once it is complete."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.frames import unwrap_single_column
from sublinear._data.networks.nodes import as_indices
from sublinear._support.run import Run
from sublinear._support.scratch import DISK_FULL_ERRNOS

from .npy import NpyPart
from .parquet import ParquetPart
from .part import LEVEL_BYTES, Part, import_pyarrow
from .paths import partition_path

_MIN_PYARROW = 20
_TEMP_SUFFIX = ".partial"
_MIN_CHUNK_BYTES = 2**18  # the range of a column chunk's decoded size
_MAX_CHUNK_BYTES = 2**25
_MIN_THREAD_BYTES = 2**24  # a thread holds some pages and dictionaries, however small its chunks


def as_mask(kept: Any, n_rows: int) -> NDArray[np.bool_]:
    """A Boolean mask of the rows, from a mask, row numbers, or a result that has a `mask`.

    One 0 or 1 for each row is a mask, unless no number repeats: `[0, 1]` names two rows.
    """
    # The `mask` of a masked array marks missing values, and that of a pandas Series is a method.
    if not isinstance(kept, np.ndarray) and hasattr(kept, "mask") and not callable(kept.mask):
        kept = kept.mask
    kept, _ = unwrap_single_column(kept, "kept")
    if not np.ma.is_masked(kept) and (flags := np.asarray(kept)).dtype == bool:
        if flags.shape not in ((n_rows,), (n_rows, 1)):
            raise ValueError(f"kept must be a mask of shape ({n_rows},), not {flags.shape}")
        return flags.ravel()
    rows = as_indices(kept, "kept", n_rows).ravel()  # which rejects missing values
    mask = np.zeros(n_rows, bool)
    mask[rows] = True
    if np.count_nonzero(mask) == len(rows):
        return mask
    if len(rows) == n_rows and rows.max() <= 1:
        return rows == 1
    raise ValueError(
        f"kept repeats row {np.bincount(rows).argmax()}, but a row is written only once; give "
        f"np.unique(kept), or a mask with one value for each of the {n_rows:,} rows"
    )


def write_folder(
    parts: list[Part],
    mask: NDArray[np.bool_],
    root_depth: int,
    folder: Path,
    memory: int,
    workers: int | None,
) -> list[Path]:
    """Write the rows of all parts that are in `mask`, and return the new files' paths.

    The files get hidden names in a hidden staging folder. They are renamed once all are on disk,
    and then so is the folder. For `root_depth`, see `partition_path`.
    """
    # An empty file may have any schema, so it counts only as the last trace of its partition.
    with_rows = {partition_path(part.path, root_depth) for part in parts if part.n}
    parts = [p for p in parts if p.n or partition_path(p.path, root_depth) not in with_rows]
    masks = np.split(mask, np.cumsum([part.n for part in parts[:-1]], dtype=int))
    _check_writable(parts, folder)
    from .copying import ParquetCopy, kept_indexes  # which imports pyarrow

    schemas = [part.schema() for part in parts]
    partitions = [partition_path(part.path, root_depth) for part in parts]
    indexes = kept_indexes(parts, masks, schemas)
    written = _files_to_write(masks, schemas, partitions)
    n_digits = max(5, len(str(len(written))))
    names = [partitions[k] / f"part-{pos:0{n_digits}}.parquet" for pos, k in enumerate(written)]
    staging = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}{_TEMP_SUFFIX}")
    temp_paths = [staging / name.with_name(f".{name.stem}{_TEMP_SUFFIX}") for name in names]
    try:
        n_threads = min(Run(workers).workers, len(written), max(1, memory // _MIN_THREAD_BYTES))
        chunk_bytes = min(max(memory // (8 * n_threads), _MIN_CHUNK_BYTES), _MAX_CHUNK_BYTES)
        with Run(n_threads) as run:

            def write(pos: int) -> None:
                k = written[pos]
                part = parts[k]
                temp_paths[pos].parent.mkdir(parents=True, exist_ok=True)
                with temp_paths[pos].open("xb") as file:
                    if isinstance(part, ParquetPart):
                        ParquetCopy(part, masks[k], indexes[k], file, chunk_bytes, run).write()
                    elif isinstance(part, NpyPart):
                        _write_array(part, masks[k], file, chunk_bytes, run)
                    file.flush()
                    os.fsync(file.fileno())
                part.check_unchanged(always_checksum=True)

            run.map(write, range(len(written)), long=True)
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


def _check_writable(parts: list[Part], folder: Path) -> None:
    """Raise unless the files can be copied, and `folder` is new or a rename can replace it."""
    version = import_pyarrow().__version__
    if int(version.partition(".")[0]) < _MIN_PYARROW:
        raise ImportError(
            f"write needs pyarrow {_MIN_PYARROW} or later, not {version}: pip install -U pyarrow"
        )
    for part in parts:
        if isinstance(part, ParquetPart):
            part.raw_footer()  # raises if it is encrypted
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is in use, and is never overwritten; name a new folder")
    if os.path.ismount(folder) or folder == Path.cwd():
        raise FileExistsError(f"{folder} cannot be replaced; name a new folder inside it")


def _files_to_write(
    masks: list[NDArray[np.bool_]], schemas: list[Any], partitions: list[Path]
) -> list[int]:
    """The positions of the files with a kept row, and of those that are needed even without one.

    Readers take a data set's columns from its first file or from all files, and the type and the
    categories of a partition column from all its folders.
    """
    written = {k for k, mask in enumerate(masks) if mask.any()}
    first_with_schema: dict[Any, int] = {}
    for k, schema in enumerate(schemas):
        first_with_schema.setdefault(schema.remove_metadata(), k)
    if len(first_with_schema) > 1:
        written.update(first_with_schema.values())
    covered = {partitions[k] for k in written}
    for k, partition in enumerate(partitions):
        if partition not in covered:
            written.add(k)
            covered.add(partition)
    return sorted(written)


def _write_array(
    part: NpyPart, mask: NDArray[np.bool_], file: BinaryIO, max_bytes: int, run: Run
) -> None:
    """Write the rows of a .npy file that are in `mask`, unless the run is stopped."""
    pa = import_pyarrow()
    schema = part.schema()
    row_bytes = max(part.width, 1) * (part.dtype.itemsize + LEVEL_BYTES)
    batch_size = max(1, max_bytes // (4 * row_bytes))
    with pa.parquet.ParquetWriter(
        file,
        schema,
        use_dictionary=part.dtype.itemsize == 1,  # Parquet's smallest integer has four bytes
        write_statistics=part.dtype.kind != "f",  # whose bounds would hide a NaN from DuckDB
        write_page_checksum=True,
    ) as writer:
        pending = []  # the batches of the next row group
        pending_bytes = 0
        for start in range(0, part.n, batch_size):
            if run.stop[0]:
                return
            rows = part.take(start + np.flatnonzero(mask[start : start + batch_size]), batch_size)
            values = rows.astype(part.dtype.newbyteorder("="), copy=False).ravel()
            vectors = pa.FixedSizeListArray.from_arrays(pa.array(values), part.width)
            pending.append(pa.record_batch([vectors], schema=schema))
            pending_bytes += vectors.nbytes
            if pending_bytes >= max_bytes:
                writer.write_table(pa.Table.from_batches(pending))
                pending = []
                pending_bytes = 0
        if any(map(len, pending)):
            writer.write_table(pa.Table.from_batches(pending))
