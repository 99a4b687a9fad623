"""The package as a whole: its public names, its import and its folders."""

from pathlib import Path

import pytest

import sublinear as sl
import sublinear_kernels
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
    assert len(dir(sl)) == 26 and not hasattr(sl, "nothing")


@pytest.mark.parametrize("package", [sl, sl.paper])
def test_public_classes_and_functions_name_their_public_module(package):
    exported = [getattr(package, name) for name in package.__all__]
    assert {thing.__module__ for thing in exported if callable(thing)} == {package.__name__}


@pytest.mark.parametrize("package", [sl, sublinear_kernels])
def test_each_folder_is_small_and_says_what_it_offers(package):
    for folder in {path.parent for path in Path(package.__file__).parent.rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 12, folder
        assert (folder / "__init__.py").read_text().startswith('"""'), folder
