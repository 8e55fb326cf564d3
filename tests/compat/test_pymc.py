"""Each of these fails when PyMC or PyTensor changes what pmsym leans on."""

import gc
import inspect
import platform
import runpy
import weakref

import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pytensor.graph.rewriting.basic import OpToRewriterTracker

import pmsym
from pmsym._compat import pymc as compat
from pmsym.model import declaration
from tests.harness import orbit_model, sample


def test_rewriters_keep_operators_until_told_to_forget():
    tracker, operator = OpToRewriterTracker(), pt.elemwise.Elemwise(pt.exp.scalar_op)
    tracker.get_trackers(operator)
    operator = weakref.ref(operator)
    gc.collect()
    assert operator() is not None
    compat.forget_operators()
    gc.collect()
    assert operator() is None


def test_pmsym_imports_and_goes_on_if_pytensor_renames_its_tracker(monkeypatch):
    tracker = OpToRewriterTracker()
    tracker.get_trackers(pt.exp)
    monkeypatch.delattr("pytensor.graph.rewriting.basic.OpToRewriterTracker")
    runpy.run_path(compat.__file__)["forget_operators"]()
    assert tracker.get_trackers.cache_info().currsize


@pytest.mark.skipif(platform.system() == "Darwin", reason="PyMC's versions differ there")
def test_whether_chains_are_forked_is_known_beforehand():
    context = pm.sampling.parallel._initialize_multiprocessing_context(None)
    assert compat.forks_chains() == (context.get_start_method() == "fork")


@pytest.mark.parametrize(("system", "method"), [("Windows", "spawn"), ("Darwin", "fork")])
def test_chains_are_not_taken_to_be_forked_on_windows_or_macos(system, method, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr("multiprocessing.get_start_method", lambda allow_none: method)
    assert not compat.forks_chains()


class Seen(Exception):
    """Carries what a guard saw out of the call that it looked at."""


def seen_by(guard, call, monkeypatch):
    """Give what a guard answers from inside PyMC, where pmsym's step or density would ask it."""

    def look(*arguments, **options):
        raise Seen(guard())

    monkeypatch.setattr(pmsym.BackwardSlice, "competence", staticmethod(look))
    monkeypatch.setattr(declaration, "refuse_unsuited_call", look)
    with pytest.raises(Seen) as caught:
        call(orbit_model("1011"))
    return caught.value.args[0]


def find_map(*start):
    return lambda model: pm.find_MAP(*start, model=model, progressbar=False)


def smc(model):
    return pm.sample_smc(4, model=model, chains=1, cores=1, progressbar=False)


def nutpie(model):
    return sample(model, nuts_sampler="nutpie")


@pytest.mark.parametrize(
    ("guard", "call", "answer"),
    [
        (compat.find_map_start, find_map(), "default"),
        (compat.find_map_start, find_map({"theta": -1.9}), "given"),
        (compat.find_map_start, sample, None),
        (compat.in_smc, smc, True),
        (compat.in_smc, sample, False),
        (compat.external_sampler, nutpie, "nutpie"),
        (compat.external_sampler, sample, None),
    ],
)
def test_a_guard_finds_its_frame(guard, call, answer, monkeypatch):
    assert seen_by(guard, call, monkeypatch) == answer


def test_a_step_finds_the_model_and_the_steps_chosen_so_far(monkeypatch):
    model, seen = orbit_model("1011"), []

    def competence(var, has_grad):
        chosen = compat._locals_of("sampling", "assign_step_methods").get("selected_steps")
        seen.append((compat.model_of(var), isinstance(chosen, dict)))
        return 0

    monkeypatch.setattr(pmsym.BackwardSlice, "competence", staticmethod(competence))
    assign_step_methods(model, None, methods=pm.STEP_METHODS)  # Outside the model's context.
    assert seen == [(model, True)] * 2


def test_a_renamed_call_would_be_noticed(monkeypatch):
    function = inspect.unwrap(pm.find_MAP)
    monkeypatch.setattr(function, "__code__", function.__code__.replace(co_name="optimise"))
    assert seen_by(compat.find_map_start, find_map(), monkeypatch) is None
