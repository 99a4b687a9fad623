"""Expands the `paths` of `open_rows`, which are files, globs or folders, into a list of files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

StrPath = str | os.PathLike[str]

_FORMAT_BY_SUFFIX = {".parquet": "parquet", ".parq": "parquet", ".pq": "parquet", ".npy": "npy"}
_NPY_MAGIC = b"\x93NUMPY"
_PARQUET_MAGIC = b"PAR1"


def find_files(paths: StrPath | Iterable[StrPath]) -> list[Path]:
    """Absolute paths. A list keeps its order, and a set, a glob or a folder is sorted naturally."""
    entries = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not entries:
        raise ValueError("paths is empty; give a file, a list of files, a glob or a folder")
    names = []
    for entry in entries:
        if not isinstance(entry, str | os.PathLike):
            raise TypeError(f"paths must be paths, globs or folders, not {type(entry).__name__}")
        names.append(os.fspath(entry))
    if isinstance(paths, set | frozenset):
        names.sort(key=_natural_key)
    return [file.absolute() for name in names for file in _expand(name)]


def format_of(path: Path) -> str | None:
    """Either "npy", "parquet" or None, going by the file's magic bytes or else by its suffix."""
    with path.open("rb") as file:
        magic = file.read(len(_NPY_MAGIC))
    if magic == _NPY_MAGIC:
        return "npy"
    if magic.startswith(_PARQUET_MAGIC):
        return "parquet"
    return _FORMAT_BY_SUFFIX.get(path.suffix.lower())


def _expand(name: str) -> list[Path]:
    """The files that one file name, glob or folder stands for."""
    if "://" in name:
        raise ValueError(f"{name} is not a local path; download the files, or mount their store")
    path = Path(name).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        files = _files_in_folder(path)
    elif any(wildcard in name for wildcard in "*?["):
        files = []
        for match in _visible(map(Path, glob.glob(str(path), recursive=True))):
            files += _files_in_folder(match) if match.is_dir() else _data_files([match])
    else:
        raise FileNotFoundError(f"there is no file or folder {name}")
    if not files:
        raise FileNotFoundError(f"no Parquet or .npy file matches {name}")
    return sorted(set(files), key=_natural_key)


def _files_in_folder(folder: Path) -> list[Path]:
    """The data files in a folder and in its Hive partitions, the subfolders named `key=value`.

    If it has neither, they are the data files of all its subfolders.
    """
    entries = _visible(folder.iterdir())
    files = _data_files(entries)
    subfolders = [entry for entry in entries if entry.is_dir()]
    partitions = [subfolder for subfolder in subfolders if "=" in subfolder.name]
    searched = partitions if files or partitions else subfolders
    return files + [file for subfolder in searched for file in _files_in_folder(subfolder)]


def _visible(paths: Iterable[Path]) -> list[Path]:
    """Leave out hidden files and writers' markers, such as `_SUCCESS`."""
    return [path for path in paths if not path.name.startswith(("_", "."))]


def _data_files(paths: list[Path]) -> list[Path]:
    """The Parquet and .npy files among `paths`.

    A broken link with the suffix of one is not skipped: `format_of` raises on opening it.
    """
    candidates = [
        path
        for path in paths
        if path.is_file() or (path.suffix.lower() in _FORMAT_BY_SUFFIX and not path.exists())
    ]
    return [path for path in candidates if format_of(path)]


def _natural_key(path: StrPath) -> tuple[list[str | int], str]:
    """A sort key that compares runs of digits as numbers, so `part-2` comes before `part-10`."""
    name = os.fspath(path)
    tokens = re.split(r"(\d+)", name)  # the runs of digits are at the odd positions
    return [int(token) if pos % 2 else token for pos, token in enumerate(tokens)], name
