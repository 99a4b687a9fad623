"""A fixture for forests, and `--default-pipeline`, which compiles as any later Numba does."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--default-pipeline", action="store_true")


def pytest_configure(config):
    if config.getoption("default_pipeline"):
        from sublinear_kernels.compiler import internals

        assert not internals.quick_pipeline.cache_info().currsize, "a kernel has been defined"
        internals._TESTED_VERSION = "none"


@pytest.fixture(params=["exact", "local search"])
def either_builder(request, monkeypatch):
    """Small forests on points are found exactly. This also builds them as it does large ones."""
    if request.param == "local search":
        monkeypatch.setattr("sublinear._forest.metric_forest.MAX_SMALL_TERMINALS", 0)
