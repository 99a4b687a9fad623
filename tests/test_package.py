"""The package as a whole: its public names, its import and its version."""

import importlib.metadata

import pytest

import sublinear as sl
from samples import python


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
    assert len(dir(sl)) == 29 and not hasattr(sl, "nothing")


@pytest.mark.parametrize("package", [sl, sl.paper])
def test_public_classes_and_functions_name_their_public_module(package):
    exported = [getattr(package, name) for name in package.__all__]
    assert {thing.__module__ for thing in exported if callable(thing)} == {package.__name__}


def test_the_version_is_that_of_the_distribution():
    assert sl.__version__ == importlib.metadata.version("sublinear-graph")
