"""Forces or forbids LSH within a block, and asserts which route ran."""

import contextlib
from functools import partialmethod
from unittest.mock import Mock

import pytest

import sublinear as sl
from sublinear._scan.hashing.joins import Joiner
from sublinear._scan.hashing.planning import BitmapPlan, LSHCostModel, TablePlan
from sublinear._scan.inverted import PrefixFilter
from sublinear._support.run import Route, Run


def take_route(patch, **route):
    """Pass the private option `route` to the `Run` of every call."""
    patch.setattr(Run, "__init__", partialmethod(Run.__init__, route=Route(**route)))


@contextlib.contextmanager
def counting_calls(owner, name, *, force):
    """Force or forbid LSH, and yield a list that grows with each call of `owner.name`.

    It forbids the inverted index, which would leave LSH nothing to do on most sparse rows.
    """
    calls = []
    function = getattr(owner, name)

    def counted(*args, **options):
        calls.append(name)
        return function(*args, **options)

    with pytest.MonkeyPatch.context() as patch:
        take_route(patch, hashing=force, inverted=False)
        patch.setattr(owner, name, counted)
        yield calls


@contextlib.contextmanager
def expect_joins(*, force):
    """Assert that the block runs an LSH join in this process."""
    with counting_calls(Joiner, "_join", force=force) as joins:
        yield
    assert joins, "no LSH join ran"


@contextlib.contextmanager
def expect_joins_by(search):
    """Force joins through "tables" or through "bitmaps", and assert that the block runs one."""
    kind = {"tables": TablePlan, "bitmaps": BitmapPlan}[search]
    all_plans = LSHCostModel.plans

    def plans(self, alpha):
        return [plan for plan in all_plans(self, alpha) if isinstance(plan, kind)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LSHCostModel, "plans", plans)
        with counting_calls(Joiner, f"_search_{search}", force=True) as searches:
            yield
    assert searches, f"no join through {search} ran"


@contextlib.contextmanager
def expect_no_joins(*, force):
    """Assert that the block runs no LSH join in this process."""
    with counting_calls(Joiner, "_join", force=force) as joins:
        yield
    assert not joins, "an LSH join ran"


@contextlib.contextmanager
def expect_inverted(*, force):
    """Assert that the block searches an inverted index of all rows."""
    searched = []
    make_layout = PrefixFilter.layout

    def layout(self, *args, **options):
        made = make_layout(self, *args, **options)
        made.kernel_index = Mock(wraps=made.kernel_index)
        searched.append(made.kernel_index)
        return made

    with pytest.MonkeyPatch.context() as patch:
        take_route(patch, inverted=force)
        patch.setattr(PrefixFilter, "layout", layout)
        yield
    n_requests = [call.args[-1] for method in searched for call in method.call_args_list]
    assert any(n_requests), "no inverted index was searched"


def deduplicate_exactly(*args, **options):
    """`sl.deduplicate` by exact search, even where the cost model would hash."""
    with expect_no_joins(force=False):
        result = sl.deduplicate(*args, **options)
    assert result.certain
    return result
