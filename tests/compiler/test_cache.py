"""The compile cache may be stale, damaged, unreadable or impossible, and only costs time."""

import os
import shutil
from pathlib import Path

import pytest

import sublinear_kernels
from samples import python
from sublinear_kernels.compiler import cache

PROBE = """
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
    source, ignore = Path(sublinear_kernels.__file__).parent, shutil.ignore_patterns("__pycache__")
    folder = shutil.copytree(source, tmp_path / "sublinear_kernels", ignore=ignore)
    return folder, {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": None}


@pytest.mark.slow
def test_an_upgrade_never_runs_stale_code(installed):
    folder, env = installed
    distance, hits = python(PROBE, **env).split()
    assert hits == "0" and python(PROBE, **env) == f"{distance} 1"
    callee = folder / "distance" / "metrics.py"
    callee.write_text(callee.read_text().replace("x / width", "2 * x / width"))
    assert float(python(PROBE, **env).split()[0]) == pytest.approx(2 * float(distance))
    for other in folder.glob("*/__init__.py"):
        other.write_text(other.read_text() + "# edited\n")
        assert python(PROBE, **env).endswith(" 0"), other


@pytest.mark.slow
def test_no_folder_is_writable(installed):
    """A file in the place of each folder stops root as well."""
    folder, env = installed
    for package in folder.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    nowhere = str(folder / "__pycache__" / "home")
    code = "from sublinear import *; print(len(greedy_mis(radius_graph([0, 1, 5], 1))))"
    assert python(code, **env, HOME=nowhere, XDG_CACHE_HOME=nowhere) == "2"


def test_any_damage_makes_a_file_absent(tmp_path):
    path, contents = tmp_path / "kernel.nbc", bytes(range(200))
    cache.write(path, contents)
    assert cache.read(path) == contents
    good = path.read_bytes()
    for at in range(len(good)):
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(damaged)
            assert cache.read(path) is None
    (tmp_path / "another.nbc").write_bytes(good)
    assert cache.read(tmp_path / "another.nbc") is None


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo, lambda path: os.symlink(path, path)])
def test_something_else_in_the_place_of_a_file(make, tmp_path):
    make(path := tmp_path / "kernel.nbc")
    assert cache.read(path) is None
    cache.write(path, b"code")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_damaged_kernel_is_compiled_anew_and_stored_again(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    distance = python(PROBE, **env).split()[0]
    (path,) = tmp_path.rglob("*.nbc")
    good = path.read_bytes()
    path.write_bytes(good[:1024] + bytes(1024) + good[2048:])
    assert [python(PROBE, **env) for _ in range(2)] == [f"{distance} 0", f"{distance} 1"]


WITHOUT = """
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
def test_a_numba_without_the_private_parts(change, columns, size, tmp_path):
    code = WITHOUT.format(change=change, columns=columns)
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == f"{size} 1"
