"""Public calls and results have numpydoc docstrings, whose examples run as doctests."""

import dataclasses
import doctest
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import sublinear as sl

matplotlib.use("agg")


def public_objects():
    """Each public function and class, and each public method of those classes, by name."""
    found = {}
    for package in (sl, sl.paper):
        for name in set(package.__all__) - {"paper"}:
            exported = getattr(package, name)
            found[f"{package.__name__}.{name}"] = exported
            members = vars(exported) if inspect.isclass(exported) else {}
            for attribute, member in members.items():
                if inspect.isfunction(member) and not attribute.startswith("_"):
                    found[f"{package.__name__}.{name}.{attribute}"] = member
    return dict(sorted(found.items()))


PUBLIC = public_objects()
FUNCTIONS = [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])]
CLASSES = [name for name in PUBLIC if inspect.isclass(PUBLIC[name])]


def entries(documented, heading):
    """The unindented lines of one section of a docstring, up to their colons, split at commas."""
    parts = re.split(r"^(\w[\w ]*)\n-+$", inspect.getdoc(documented), flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    lines = re.findall(r"^\S.*", sections.get(heading, ""), re.M)
    return [name for line in lines for name in line.partition(" : ")[0].split(", ")]


@pytest.mark.parametrize("name", [*FUNCTIONS, "sublinear.MISOracle"])
def test_parameters_are_listed_in_order(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert entries(PUBLIC[name], "Parameters") == [p for p in parameters if p != "self"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_returned_is_described(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation is None
    assert returns_nothing or entries(PUBLIC[name], "Returns")


@pytest.mark.parametrize("name", CLASSES)
def test_attributes_are_listed(name):
    cls = PUBLIC[name]
    attributes = {key for key, member in vars(cls).items() if isinstance(member, property)}
    attributes.update(getattr(cls, "_fields", ()))
    if dataclasses.is_dataclass(cls):
        attributes.update(field.name for field in dataclasses.fields(cls))
    assert {key for key in attributes if key[0] != "_"} <= set(entries(cls, "Attributes"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(examples)
    pyplot.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0
