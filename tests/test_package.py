"""The package as a whole: its public names, its import and its folders."""

import ast
import importlib.metadata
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
    assert len(dir(sl)) == 29 and not hasattr(sl, "nothing")


@pytest.mark.parametrize("package", [sl, sl.paper])
def test_public_classes_and_functions_name_their_public_module(package):
    exported = [getattr(package, name) for name in package.__all__]
    assert {thing.__module__ for thing in exported if callable(thing)} == {package.__name__}


@pytest.mark.parametrize("package", [sl, sublinear_kernels])
def test_each_folder_says_what_it_offers(package):
    for folder in {path.parent for path in Path(package.__file__).parent.rglob("*.py")}:
        assert (folder / "__init__.py").read_text().startswith('"""'), folder


def test_the_version_is_that_of_the_distribution():
    assert sl.__version__ == importlib.metadata.version("sublinear-graph")


def is_packed(statement):
    """Whether this assigns several values at once, other than to unpack a result or to swap."""
    if not isinstance(statement, ast.Assign):
        return False
    target = statement.targets[0]
    if isinstance(target, ast.Tuple) and isinstance(statement.value, ast.Tuple):
        return set(map(ast.unparse, target.elts)) != set(map(ast.unparse, statement.value.elts))
    return len(statement.targets) > 1


@pytest.mark.parametrize("folder", ["sublinear", "kernels", "tests", "benchmarks", "examples"])
def test_one_assignment_a_line(folder):
    packed = [
        f"{path}:{node.lineno}"
        for path in (Path(__file__).parent.parent / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_packed(node)
    ]
    assert packed == []
