"""Each of these fails when numba changes what `lowering` leans on."""

from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen

from pmsym._compat import jit, linking, lowering


def test_the_overridden_stages_exist():
    overridden = [
        name
        for name in {**vars(lowering._Library), **vars(lowering._RawLibrary)}
        if not name.startswith("__")
    ]
    assert all(hasattr(codegen.JITCodeLibrary, name) for name in overridden)


def test_a_helper_is_lowered_once_for_all_callers_and_literals():
    @jit.helper
    def scaled(x, k):
        return x * k

    assert linking.is_direct()
    before = lowering._lower.cache_info().misses
    one, other = numba.njit(lambda x: scaled(x, 2)), numba.njit(lambda x: scaled(x, 3) + 1)
    assert (one(1.5), other(1.5)) == (3.0, 5.5) and scaled(2, 2) == 4
    assert lowering._lower.cache_info().misses == before + 1


def test_a_helper_divides_as_numpy_does():
    inverse = jit.inlined(lambda x: 1.0 / x)
    assert numba.njit(lambda x: inverse(x))(0.0) == np.inf


def test_only_a_function_that_counts_references_may_return_an_array():
    counted, bare = jit.allocating(lambda x: x[1:]), jit.helper(lambda x: (x[1:], 0))
    assert numba.njit(lambda n: counted(np.arange(n)))(3).tolist() == [1, 2]
    with pytest.raises(TypeError, match="must count references"):
        numba.njit(lambda x: bare(x))(np.ones(3))


class Line(NamedTuple):
    slope: float

    def at(self, x):
        return self.slope * x


def test_a_named_tuples_method_serves_kernels_and_python():
    at = jit.method("at")
    assert numba.njit(lambda line: at(line, 3.0))(Line(2.0)) == at(Line(2.0), 3.0) == 6.0
