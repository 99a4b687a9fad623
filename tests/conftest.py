"""The option `--default-pipeline`, which compiles kernels as any later Numba does."""


def pytest_addoption(parser):
    parser.addoption("--default-pipeline", action="store_true")


def pytest_configure(config):
    if config.getoption("default_pipeline"):
        from sublinear_kernels.compiler import internals

        assert not internals.quick_pipeline.cache_info().currsize, "a kernel has been defined"
        internals._TESTED_VERSION = "none"
