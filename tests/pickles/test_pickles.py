"""What a release pickled opens in this one, and new pickles name nothing private."""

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
from pickles.objects import answers, objects

RELEASED = pickle.loads(
    lzma.decompress(Path(__file__).with_name("version-1.pickle.xz").read_bytes())
)


@pytest.mark.parametrize("name", RELEASED)
def test_version_1_gives_its_answers(name):
    pickles, expected = RELEASED[name]
    for stored in pickles:
        thing = pickle.loads(stored)
        for copy in (thing, pickle.loads(pickle.dumps(thing))):
            assert type(copy).__module__ in ("sublinear", "sublinear.paper") and repr(copy)
            assert answers(copy).items() >= expected.items()


@pytest.mark.slow
def test_version_1_opens_before_the_package_is_imported():
    stored = [RELEASED[name][0][1] for name in ("ForestEstimate", "euclidean", "MISCurve")]
    code = f"import pickle; print(*(type(pickle.loads(it)).__name__ for it in {stored!r}))"
    assert samples.python(code) == "ForestEstimate Graph MISCurve"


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
    for stored in RELEASED[name][0]:
        forest = pickle.loads(stored)
        assert forest.terminal_lower == forest.lower > 0 and not forest.optimal
