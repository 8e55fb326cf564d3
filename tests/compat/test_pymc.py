"""Each of these fails when PyMC or PyTensor changes what pmsym leans on."""

import gc
import weakref

import pytensor.tensor as pt
from pytensor.graph.rewriting.basic import OpToRewriterTracker

from pmsym._compat.pymc import forget_operators


def test_rewriters_keep_operators_until_told_to_forget():
    tracker, operator = OpToRewriterTracker(), pt.elemwise.Elemwise(pt.exp.scalar_op)
    tracker.get_trackers(operator)
    operator = weakref.ref(operator)
    gc.collect()
    assert operator() is not None
    forget_operators()
    gc.collect()
    assert operator() is None
