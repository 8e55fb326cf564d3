"""What all tests take for granted, the examples in the docstrings among them."""

import gc
import os

import matplotlib
import pytest

import pmsym

pytest_plugins = ["tests.lines"]
matplotlib.use("Agg")


def pytest_configure(config):
    """Before any workers start, compile the kernels, and leave each worker one core."""
    # Imports and compilers make millions of lasting objects, which the collector would search.
    gc.set_threshold(50_000)
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        from tests.kernels import compile_all

        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        compile_all(config.cache)


@pytest.fixture(scope="session", autouse=True)
def _share_cores(request):
    """A test of parallel code asks for its cores."""
    from pmsym._common import core_limit

    with core_limit(1 if hasattr(request.config, "workerinput") else None):
        yield


@pytest.fixture(autouse=True)
def _surround_examples(request, doctest_namespace):
    doctest_namespace["pmsym"] = pmsym
    yield
    if isinstance(request.node, pytest.DoctestItem):
        import matplotlib.pyplot as plt

        plt.close("all")
