"""A stale, damaged, unreadable or unwritable compile cache costs time, and nothing else."""

import os
import shutil
from pathlib import Path

import pytest

import sublinear_kernels
from samples import python
from sublinear_kernels.compiler import cache

# Prints a distance, and how often its kernel was loaded from the cache.
MEASURE = """
import numpy as np
from sublinear_kernels.distance.metrics import HAMMING
from sublinear_kernels.distance.spaces import Bits, measure
rows = np.array([[0], [7]], np.uint64)
out = np.empty(1)
measure(Bits(HAMMING, rows, rows, 64), np.array([0]), np.array([1]), out, np.zeros(1, np.uint8))
print(out[0], sum(measure.stats.cache_hits.values()))
"""


@pytest.fixture
def installed(tmp_path):
    """A private copy of the kernels, and the environment that uses it."""
    source = Path(sublinear_kernels.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    folder = shutil.copytree(source, tmp_path / "sublinear_kernels", ignore=ignore)
    return folder, {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": None}


@pytest.mark.slow
def test_an_upgrade_never_runs_stale_code(installed):
    folder, env = installed
    distance, hits = python(MEASURE, **env).split()
    assert hits == "0"
    assert python(MEASURE, **env) == f"{distance} 1"
    callee = folder / "distance" / "metrics.py"
    callee.write_text(callee.read_text().replace("x / width", "2 * x / width"))
    assert float(python(MEASURE, **env).split()[0]) == pytest.approx(2 * float(distance))
    for package_file in folder.glob("*/__init__.py"):
        package_file.write_text(package_file.read_text() + "# edited\n")
        assert python(MEASURE, **env).endswith(" 0"), package_file


@pytest.mark.slow
def test_kernels_run_when_no_cache_folder_is_writable(installed):
    """Each folder is replaced by a file, since permissions would not stop root."""
    folder, env = installed
    for package in folder.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(folder / "__pycache__" / "home")
    code = "from sublinear import *; print(len(greedy_mis(radius_graph([0, 1, 5], 1))))"
    assert python(code, **env, HOME=nowhere, XDG_CACHE_HOME=nowhere) == "2"


def test_any_damage_makes_a_file_absent(tmp_path):
    path = tmp_path / "kernel.nbc"
    contents = bytes(range(200))
    cache.write(path, contents)
    assert cache.read(path) == contents
    intact = path.read_bytes()
    for pos in range(len(intact)):
        truncated = intact[:pos]
        flipped = intact[:pos] + bytes([intact[pos] ^ 1]) + intact[pos + 1 :]
        for damaged in (truncated, flipped):
            path.write_bytes(damaged)
            assert cache.read(path) is None
    (tmp_path / "another.nbc").write_bytes(intact)
    assert cache.read(tmp_path / "another.nbc") is None


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo, lambda path: os.symlink(path, path)])
def test_a_folder_pipe_or_link_loop_counts_as_absent(make, tmp_path):
    path = tmp_path / "kernel.nbc"
    make(path)
    assert cache.read(path) is None
    cache.write(path, b"code")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_damaged_kernel_is_compiled_anew_and_stored_again(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    distance = python(MEASURE, **env).split()[0]
    (path,) = tmp_path.rglob("*.nbc")
    intact = path.read_bytes()
    path.write_bytes(intact[:1024] + bytes(1024) + intact[2048:])
    assert [python(MEASURE, **env) for _ in range(2)] == [f"{distance} 0", f"{distance} 1"]


WITHOUT_PRIVATE_API = """
import warnings, numba, numpy
from numba.core import caching, ccallback  # Numba itself keeps what it needs
{change}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import sublinear as sl
    size = len(sl.greedy_mis(sl.radius_graph(numpy.eye(50).repeat(2, axis=0)[:, :{columns}], 0.5)))
print(size, sum("internals of Numba" in str(warning.message) for warning in caught))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "columns", "size"),
    [
        ("del caching.FunctionCache", 50, 50),
        ("caching.CompileResultCacheImpl.reduce = None", 1, 2),
    ],
)
def test_a_numba_without_the_private_api_works_and_warns_once(change, columns, size, tmp_path):
    code = WITHOUT_PRIVATE_API.format(change=change, columns=columns)
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == f"{size} 1"
