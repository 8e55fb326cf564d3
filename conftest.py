"""What the examples in the docstrings take for granted: `pmsym` is imported, and no display."""

import matplotlib
import pytest

import pmsym

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _surround_examples(request, doctest_namespace):
    doctest_namespace["pmsym"] = pmsym
    yield
    if isinstance(request.node, pytest.DoctestItem):
        import matplotlib.pyplot as plt

        plt.close("all")
