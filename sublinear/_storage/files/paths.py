"""Turns a file, a list, a glob or a folder into the files that it means."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

Location = str | os.PathLike[str]

_SUFFIXES = ".parquet", ".parq", ".pq", ".npy"


def files_in(paths: Location | Iterable[Location]) -> list[Path]:
    """Absolute paths. A list keeps its order, and a glob or a folder is sorted naturally."""
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not given:
        raise ValueError("paths is empty; give a file, a list of files, a glob or a folder")
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"paths must be paths, globs or folders, not {type(path).__name__}")
    names = [os.fspath(path) for path in given if isinstance(path, str | os.PathLike)]
    if isinstance(paths, set | frozenset):
        names.sort(key=_natural)
    return [file.absolute() for name in names for file in _expanded(name)]


def format_of(path: Path) -> str | None:
    """Either "npy", "parquet" or None, by the first bytes or else by the name."""
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY" or start.startswith(b"PAR1"):
        return "npy" if start == b"\x93NUMPY" else "parquet"
    suffix = path.suffix.lower()
    return "npy" if suffix == ".npy" else "parquet" if suffix in _SUFFIXES else None


def _expanded(name: str) -> list[Path]:
    if "://" in name:
        raise ValueError(f"{name} is not a local path; download the files, or mount their store")
    path = Path(name).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = _in_folder(path)
    elif any(sign in name for sign in "*?["):
        matches = _visible(map(Path, glob.glob(str(path), recursive=True)))
        found = [f for m in matches for f in (_in_folder(m) if m.is_dir() else _data([m]))]
    else:
        raise FileNotFoundError(f"there is no file or folder {name}")
    if not found:
        raise FileNotFoundError(f"no Parquet or .npy file matches {name}")
    return sorted(set(found), key=_natural)


def _in_folder(folder: Path) -> list[Path]:
    """Its own files and its `key=value` partitions, or else those of all its subfolders."""
    entries = _visible(folder.iterdir())
    files, folders = _data(entries), [entry for entry in entries if entry.is_dir()]
    partitions = [entry for entry in folders if "=" in entry.name]
    inner = partitions if files or partitions else folders
    return files + [file for entry in inner for file in _in_folder(entry)]


def _visible(paths: Iterable[Path]) -> list[Path]:
    return [path for path in paths if not path.name.startswith(("_", "."))]


def _data(paths: list[Path]) -> list[Path]:
    """A broken link to a data file is an error, not a file less."""
    known = [p for p in paths if p.is_file() or (p.suffix.lower() in _SUFFIXES and not p.exists())]
    return [path for path in known if format_of(path)]


def _natural(path: Location) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name := os.fspath(path))
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name
