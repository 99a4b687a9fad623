"""What a release pickled opens in this one, and new pickles name nothing private."""

import contextlib
import functools
import lzma
import pickle
import re
from pathlib import Path

import dask.array as da
import numba
import numpy as np
import pytest

import samples
import sublinear as sl
from pickles.objects import answers, objects, restore_files


def release(version):
    path = Path(__file__).with_name(f"version-{version}.pickle.xz")
    return pickle.loads(lzma.decompress(path.read_bytes()))


RELEASED = {version: release(version) for version in (1, 2, "2-3e456d8")}
FILES = {version: entries.pop("files", {}) for version, entries in RELEASED.items()}
ENTRIES = [(version, name) for version, entries in RELEASED.items() for name in entries]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each release, a folder with the files that some of its pickles refer to."""
    paths = {version: tmp_path_factory.mktemp("files") for version in FILES}
    for version, path in paths.items():
        with contextlib.chdir(path):
            restore_files(FILES[version])
    return paths


@pytest.mark.parametrize(("version", "name"), ENTRIES)
def test_a_released_pickle_gives_its_answers(version, name, folders, monkeypatch):
    monkeypatch.chdir(folders[version])
    pickles, expected = RELEASED[version][name]
    for stored in pickles:
        thing = pickle.loads(stored)
        for copy in (thing, pickle.loads(pickle.dumps(thing))):
            is_foreign = isinstance(copy, functools.partial) or name == "to_dask"
            assert is_foreign or type(copy).__module__ in ("sublinear", "sublinear.paper")
            assert "._" not in type(copy).__module__ and repr(copy)
            assert answers(copy).items() >= expected.items()
        if isinstance(thing, functools.partial):
            package = sl if expected["name"] in sl.__all__ else sl.paper
            assert thing.func is getattr(package, expected["name"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name", "class_name"),
    [
        (1, "ForestEstimate", "ForestEstimate"),
        (1, "euclidean", "Graph"),
        (1, "MISCurve", "MISCurve"),
        (2, "function read_stp", "partial"),
        (2, "function open_rows", "partial"),
        (2, "to_dask", "Array"),
    ],
)
def test_a_pickle_opens_before_the_package_is_imported(version, name, class_name):
    stored = RELEASED[version][name][0][1]
    code = f"import pickle; print(type(pickle.loads({stored!r})).__name__)"
    assert samples.python(code) == class_name


@numba.njit
def apart(a, b):
    return abs(a[0] - b[0])


@pytest.mark.slow
def test_new_pickles_name_only_public_paths(tmp_path):
    X = np.random.default_rng(0).random((24, 2))
    others = [sl.radius_graph(X, 0.1, apart), samples.family_graph(9, samples.PATH)]
    others += [sl.radius_graph(rows, 0.2) for rows in (samples.Slices(X), da.from_array(X, 9))]
    for thing in [*objects(tmp_path).values(), *others]:
        stored = pickle.dumps(thing, 0)
        assert not re.search(rb"csublinear(_kernels|[\w.]*\._)", stored), thing
        assert answers(pickle.loads(stored)) == answers(thing)


def test_a_later_version_is_refused():
    graph = sl.radius_graph([0, 1], 1)
    for thing in (graph, sl.MISOracle(graph)):
        with pytest.raises(ValueError, match=r"version 99.*upgrade"):
            thing.__setstate__(thing.__getstate__() | {"version": 99})


@pytest.mark.parametrize("name", ["SteinerForest", "ForestEstimate"])
def test_version_1_forests_take_lower_for_terminal_lower(name):
    for stored in RELEASED[1][name][0]:
        forest = pickle.loads(stored)
        assert forest.terminal_lower == forest.lower > 0 and not forest.optimal
