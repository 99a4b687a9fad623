"""Expands the `paths` of `open_rows`, which are files, globs or folders, into a list of files."""

import glob
import os
import re
from collections.abc import Iterable
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import Any

StrPath = str | os.PathLike[str]

_FORMAT_BY_SUFFIX = {".parquet": "parquet", ".parq": "parquet", ".pq": "parquet", ".npy": "npy"}
_NPY_MAGIC = b"\x93NUMPY"
_PARQUET_MAGIC = b"PAR1", b"PARE"  # the latter if the footer is encrypted
_WILDCARD = re.compile(r"[*?[]")
# The end of a name that says it is data, as in `a.parquet`, `a.parquet.gzip` or Hive's `000000_0`.
_DATA_NAME = re.compile(
    r"(^[^.]*|\.(parquet|parq|pq|npy|snappy|gz|gzip|zstd?|lz4|br|brotli|c\d+))$", re.I
)
# The end of the name of a backup, a checksum file, or a file that is still being written.
_LEFTOVER_NAME = re.compile(
    r"(~|\.(bak|backup|old|orig|swp|te?mp|part|partial|crdownload|inprogress|_copying_|crc))$", re.I
)
# For each table format with a log: a path in the table's folder, and code that lists live files.
_TABLE_FORMATS = {
    "a Delta": ("_delta_log", "deltalake.DeltaTable({folder!r}).file_uris()"),
    "an Iceberg": (
        "metadata/*.metadata.json",
        "[task.file.file_path.removeprefix('file://') for task in table.scan().plan_files()]",
    ),
    "a Hudi": (".hoodie", "the result of Spark's inputFiles(), without 'file://'"),
}


def find_files(paths: StrPath | Iterable[StrPath]) -> tuple[list[Path], int]:
    """Absolute paths, and the depth of the folder that holds all that `paths` names.

    A list keeps its order, and a set, a glob or a folder is sorted naturally.
    """
    entries = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not entries:
        raise ValueError("paths is empty; give a file, a list of files, a glob or a folder")
    names = []
    for entry in entries:
        if not isinstance(entry, str | os.PathLike):
            raise TypeError(f"paths must be paths, globs or folders, not {type(entry).__name__}")
        names.append(os.fspath(entry))
        if "://" in names[-1]:
            raise ValueError(
                f"{entry} is not a local path; download the files, or mount their store"
            )
    if isinstance(paths, set | frozenset):
        names.sort(key=_natural_key)
    passed_over: list[Path] = []
    files = [file.absolute() for name in names for file in _expand(name, passed_over)]
    _refuse_passed_over(passed_over, files)
    roots = [_root(Path(name).expanduser()).absolute() for name in names]
    distinct = _distinct(files)
    repeats_on_purpose = files == roots and len(distinct) == len(set(files))  # as in `[a, a]`
    return files if repeats_on_purpose else distinct, common_depth(roots)


def common_depth(paths: Iterable[Path]) -> int:
    """The number of leading components that all the paths share."""
    levels = zip(*(path.parts for path in paths), strict=False)
    return len(list(takewhile(lambda names: len(set(names)) == 1, levels)))


def partition_path(path: Path, root_depth: int) -> Path:
    """The `key=value` folders above a file, which hold its Hive partition columns.

    Among the first `root_depth` components, which the user spelled out, only those count that have
    no plain folder between them and the file.
    """
    folders = path.parent.parts
    n_innermost = len(list(takewhile(_is_partition, reversed(folders))))
    start = min(root_depth, len(folders) - n_innermost)
    return Path(*filter(_is_partition, folders[start:]))


def format_of(path: Path) -> str | None:
    """Either "npy", "parquet" or None, going by the file's magic bytes or else by its suffix."""
    with path.open("rb") as file:
        magic = file.read(len(_NPY_MAGIC))
    if magic == _NPY_MAGIC:
        return "npy"
    if magic.startswith(_PARQUET_MAGIC):
        return "parquet"
    return _FORMAT_BY_SUFFIX.get(path.suffix.lower())


def _root(path: Path) -> Path:
    """A file or folder itself, or the folder of a glob above its first wildcard."""
    if path.exists():
        return path
    return Path(*takewhile(lambda name: not _WILDCARD.search(name), path.parts))


def _expand(name: str, passed_over: list[Path]) -> list[Path]:
    """The files that one file name, glob or folder stands for. See also `_files_in_folder`."""
    path = Path(name).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        files = _files_in_folder(path, passed_over)
    elif _WILDCARD.search(name):
        files = []
        for match in _matches(path):
            files += (
                _files_in_folder(match, passed_over) if match.is_dir() else _data_files([match])
            )
    else:
        raise FileNotFoundError(f"there is no file or folder {name}")
    if not files:
        raise FileNotFoundError(f"no Parquet or .npy file matches {name}")
    files = sorted(set(files), key=_natural_key)
    _refuse_logged_tables(files)
    _refuse_mixed_files(files, name)
    return files


def _matches(pattern: Path) -> list[Path]:
    """The matches of a glob, without any hidden or leftover name that it does not spell out."""
    n_literal = len(_root(pattern).parts)
    spelled_out = [name for name in pattern.parts[n_literal:] if _is_ignored(name)]

    def is_wanted(name: str) -> bool:
        return not _is_ignored(name) or any(fnmatch(name, other) for other in spelled_out)

    matches = map(Path, glob.glob(str(pattern), recursive=True))
    return [match for match in matches if all(map(is_wanted, match.parts[n_literal:]))]


def _files_in_folder(
    folder: Path, passed_over: list[Path], ancestors: tuple[Path, ...] = ()
) -> list[Path]:
    """The data files in a folder and in its Hive partitions, the subfolders named `key=value`.

    If it has neither, they are the data files of all its subfolders. Otherwise the data files of
    its other subfolders are added to `passed_over`.
    """
    if folder.resolve() in ancestors:  # a link that leads in a circle
        return []
    ancestors = (*ancestors, folder.resolve())
    entries = [entry for entry in folder.iterdir() if not _is_ignored(entry.name)]
    files = _data_files(entries)
    others = []
    for subfolder in filter(Path.is_dir, entries):
        if _is_partition(subfolder.name):
            files += _files_in_folder(subfolder, passed_over, ancestors)
        elif not files or os.access(subfolder, os.R_OK):  # unlike `lost+found`
            others += _files_in_folder(subfolder, passed_over, ancestors)
    if files and others:
        file_format = format_of(files[0])
        passed_over += [other for other in others if format_of(other) == file_format]
    return files or others


def _is_partition(name: str) -> bool:
    return "=" in name


def _is_ignored(name: str) -> bool:
    """Whether a name is hidden, a writer's own such as `_temporary`, or that of a leftover."""
    if _is_partition(name):
        return name.startswith(".")
    return name.startswith(("_", ".")) or bool(_LEFTOVER_NAME.search(name))


def _data_files(paths: list[Path]) -> list[Path]:
    """The Parquet and .npy files. `format_of` raises for a broken link that is named like one."""
    candidates = [
        path
        for path in paths
        if path.is_file() or (path.suffix.lower() in _FORMAT_BY_SUFFIX and not path.exists())
    ]
    return [path for path in candidates if format_of(path)]


def _refuse_logged_tables(files: list[Path]) -> None:
    """Raise if a file is within a table whose log alone says which files are part of it."""
    parents = map(Path.resolve, {file.parent for file in files})
    for folder in sorted({above for parent in parents for above in (parent, *parent.parents)}):
        for kind, (marker, listing) in _TABLE_FORMATS.items():
            if glob.glob(marker, root_dir=folder):
                raise ValueError(
                    f"{folder} is {kind} table, which keeps removed rows on disk; give open_rows "
                    f"the list of its live files: {listing.format(folder=str(folder))}. If rows "
                    "were deleted without rewriting their files, compact the table first"
                )


def _refuse_mixed_files(files: list[Path], name: str) -> None:
    """Raise if the files of one glob or folder do not look like the parts of one data set."""
    examples = {(format_of(file), bool(_DATA_NAME.search(file.name))): file for file in files}
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise ValueError(
            f"{name} holds different kinds of files, such as {first} and {second}; give a glob "
            "for one kind, such as '*.parquet', or a list of globs"
        )


def _refuse_passed_over(passed_over: list[Path], files: list[Path]) -> None:
    """Raise if a subfolder has data that would silently go unread."""
    identities = set(map(_identity, files)) if passed_over else set()
    for path in passed_over:
        if _identity(path) not in identities:
            raise ValueError(
                f"{path} is in a plain subfolder beside other data, so it may not belong to them; "
                f"give a glob: 'FOLDER/**/*{path.suffix}' includes it, and 'FOLDER/*{path.suffix}' "
                f"or 'FOLDER/*=*' leaves it out"
            )


def _distinct(files: list[Path]) -> list[Path]:
    """Keep one path to each file, in its first place. One without symbolic links is preferred."""
    chosen: dict[Any, Path] = {}
    for file in files:
        first = chosen.setdefault(_identity(file), file)
        if first != file and first.resolve() != first and file.resolve() == file:
            chosen[_identity(file)] = file
    return list(chosen.values())


def _identity(path: Path) -> Any:
    """The same for all links to a file. Some file systems have no inode numbers."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _natural_key(path: StrPath) -> tuple[list[str | int], str]:
    """A sort key that compares runs of digits as numbers, so `part-2` comes before `part-10`."""
    name = os.fspath(path)
    tokens = re.split(r"(\d+)", name)  # the runs of digits are at the odd positions
    return [int(token) if pos % 2 else token for pos, token in enumerate(tokens)], name
