"""Staying up inside other people's programs."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import samples
import sublinear as sl
import sublinear_kernels

X = np.random.default_rng(0).random((30_000, 8))


def answer(seed):
    return repr(sl.estimate_mis(sl.radius_graph(X, 0.3), eps=0.3, rng=seed))


def python(code, **env):
    env = {key: value for key, value in (os.environ | env).items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, cwd="/"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Interrupter:
    """A progress bar that sends Ctrl-C soon after a call has got going."""

    def __init__(self, **options):
        self.timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
        self.timer.start()

    def update(self, queries):
        pass

    def close(self):
        self.timer.cancel()
        self.timer.join()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_ctrl_c(workers):
    """Each call would take minutes or more, if its kernels did not stop."""
    expected, threads = answer(0), threading.active_count()
    points = np.random.default_rng(0).random((3_000_000, 8))
    for small, huge in [
        (samples.family_graph(2000, samples.EMPTY), samples.family_graph(10**7, samples.EMPTY)),
        (sl.radius_graph(X, 0), sl.radius_graph(points, 0)),
    ]:
        sl.greedy_mis(small)
        with pytest.raises(KeyboardInterrupt):
            sl.greedy_mis(huge, workers=workers, progress=Interrupter)
        assert threading.active_count() == threads
    assert answer(0) == expected


@pytest.mark.slow
def test_an_interrupted_oracle_stays_right():
    graph = samples.family_graph(400_000, samples.CLIQUES, 4)
    oracle = sl.MISOracle(graph, order=range(400_000))
    assert oracle.contains(1000)
    with pytest.raises(KeyboardInterrupt):
        oracle.contains(range(200_000, 400_000), progress=Interrupter)
    assert oracle.contains(range(399_992, 400_000)).tolist() == [True, False, False, False] * 2


def test_threads():
    graph, parts = sl.radius_graph(X, 0.3), np.split(np.arange(2400), 24)
    oracle, members = sl.MISOracle(graph, rng=0), sl.greedy_mis(graph, rng=0)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(answer, range(12))) == [answer(seed) for seed in range(12)]
        found = np.concatenate(list(pool.map(oracle.contains, parts)))
    assert np.array_equal(found, np.isin(range(2400), members))


@pytest.mark.parametrize(
    "method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()]
)
@pytest.mark.slow
def test_child_processes(method):
    expected, oracle = [answer(0), answer(1)], sl.MISOracle(sl.radius_graph(X, 0.3), rng=0)
    found = oracle.contains(range(50))
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map_async(answer, [0, 1]).get(120) == expected
        assert np.array_equal(pool.apply_async(oracle.contains, [range(50)]).get(120), found)


@pytest.mark.slow
def test_two_functions_of_one_name():
    def made(step):
        @numba.njit
        def adjacent(i, j):
            return i // step == j // step

        return adjacent

    assert [len(sl.greedy_mis(sl.implicit_graph(60, made(step)))) for step in (2, 3)] == [30, 20]


@pytest.mark.slow
def test_a_compiled_function_may_allocate_and_raise():
    @numba.njit("f8(f8[:], f8[:])")
    def metric(a, b):
        if a[0] + b[0] > 150:
            raise OverflowError("mine")
        return (a - b)[0] ** 2

    assert len(sl.greedy_mis(sl.radius_graph(np.arange(50.0), 1, metric), order=range(50))) == 25
    with pytest.raises(OverflowError, match="mine"):
        sl.greedy_mis(sl.radius_graph(np.arange(100.0), 1, metric))


def test_importing_compiles_nothing_and_loads_no_extra():
    code = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import sublinear
extras = "dask", "matplotlib", "networkx", "pandas", "scipy.sparse", "scipy.special", "tqdm"
print(len(recorder.buffer), [name for name in extras if name in sys.modules])
"""
    assert python(code) == "0 []"


def test_the_public_names():
    assert all(getattr(sl, name).__name__.endswith(name) for name in dir(sl))
    assert len(dir(sl)) == 17 and not hasattr(sl, "nothing")


PROBE = """
import numpy
from sublinear_kernels.metrics import GREAT_CIRCLE
from sublinear_kernels.cells import lay_grid
reach = lay_grid(GREAT_CIRCLE, numpy.ones(1), numpy.empty(1), numpy.empty(1))[1]
print(reach, sum(lay_grid.stats.cache_hits.values()))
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
    reach, hits = python(PROBE, **env).split()
    assert hits == "0" and python(PROBE, **env) == f"{reach} 1"
    callee = folder / "metrics.py"
    callee.write_text(callee.read_text().replace("6371.0088", "3185.5044"))
    assert float(python(PROBE, **env).split()[0]) == pytest.approx(2 * float(reach))
    for stored in folder.glob("__pycache__/*.nbc"):
        stored.write_bytes(stored.read_bytes()[:100])
    assert python(PROBE, **env).endswith(" 0")


@pytest.mark.slow
def test_no_folder_is_writable(installed):
    """A file in the place of each folder stops root as well."""
    folder, env = installed
    (folder / "__pycache__").touch()
    nowhere = str(folder / "__pycache__" / "home")
    code = "from sublinear import *; print(len(greedy_mis(radius_graph([0, 1, 5], 1))))"
    assert python(code, **env, HOME=nowhere, XDG_CACHE_HOME=nowhere) == "2"


@pytest.mark.slow
def test_more_than_2_to_the_31_queries():
    result = sl.estimate_mis(
        sl.radius_graph(np.random.default_rng(0).random((2_000_000, 4)), 0), eps=0.002, rng=0
    )
    assert result.queries > 2**31 and result.lower <= 2_000_000 == result.upper


@pytest.mark.slow
def test_more_than_2_to_the_31_elements():
    """Pages of zeros that are only read take no memory."""
    rows = np.zeros((2**21 + 100, 1024), np.uint8)
    rows[-2:] = 200
    order = np.arange(len(rows))
    assert sl.greedy_mis(sl.radius_graph(rows, 1), order=order).tolist() == [0, len(rows) - 2]
    n = 47_000
    matrix = np.zeros((n, n), bool)
    matrix[-1, -2] = matrix[-2, -1] = True
    oracle = sl.MISOracle(matrix, order=range(n))
    assert oracle.contains([n - 2, n - 1]).tolist() == [True, False]
