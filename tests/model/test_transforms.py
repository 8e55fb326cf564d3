"""A model that PyMC has rebuilt, or that another library shares, still gets the right step."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform import basic, conditioning, optimization
from pymc.sampling.mcmc import assign_step_methods

import pmsym
from tests.harness import assert_agrees, exact_reference, sample
from tests.model.test_models import SYMBOLS, both, orbit

TRANSFORMS = {
    "clone": clone_model,
    "freeze": optimization.freeze_dims_and_data,
    "do": lambda model: pm.do(model, {"other": 0.0}),
    "observe": lambda model: pm.observe(model, {"other": 0.0}),
    "prune": basic.prune_vars_detached_from_observed,
    "no transform": lambda model: conditioning.remove_value_transforms(model, ["theta"]),
    "another transform": lambda model: conditioning.change_value_transforms(
        model, {"theta": pm.distributions.transforms.Interval(-2.5, 0.5)}
    ),
}
if hasattr(optimization, "freeze_model"):
    TRANSFORMS["freeze model"] = optimization.freeze_model


def with_another_variable(declare):
    with pm.Model() as model:
        pm.Normal("other")
        declare("y", pm.Uniform("theta", -2, 0), pm.Data("data", SYMBOLS))
    return model


def steps_of(model):
    """Give the step that `pm.sample` assigns to each variable, in the order in which they run."""
    with model:
        assigned = assign_step_methods(model, None, methods=pm.STEP_METHODS)[1]
    return {v.name.split("_")[0]: step for step, values in assigned.items() for v in values}


@both
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transformed_model_keeps_its_step(declare, transform):
    steps = steps_of(TRANSFORMS[transform](with_another_variable(declare)))
    assert steps.pop("other", pm.NUTS) is pm.NUTS
    assert "theta" in steps and set(steps.values()) == {pmsym.BackwardSlice}


@both
@pytest.mark.parametrize("transform", ["freeze", "no transform", "another transform"])
def test_a_transformed_model_keeps_its_posterior(declare, transform):
    model = TRANSFORMS[transform](pm.do(with_another_variable(declare), {"other": 0.0}))
    assert_agrees(sample(model, 400, 100).posterior["theta"], exact_reference(SYMBOLS))


@pytest.mark.parametrize("transform", [lambda model: model, optimization.freeze_dims_and_data])
def test_the_step_runs_before_nuts_which_would_fail_at_the_default_start(transform):
    steps = steps_of(transform(with_another_variable(orbit)))
    assert list(steps.values()) == [pmsym.BackwardSlice] * 2 + [pm.NUTS]


def test_a_transform_of_the_orbit_is_refused():
    changed = {"y": pm.distributions.transforms.ordered}
    model = conditioning.change_value_transforms(with_another_variable(orbit), changed)
    with pytest.raises(ValueError, match="Remove its transform"):
        sample(model, 5, 5)


BESIDE_BART = """
import sys
import numpy as np
import pymc as pm

if sys.argv[1] == "pmsym first":
    from pmsym import CensoredOrbit
import pymc_bart
from pmsym import CensoredOrbit, simulate

symbols, x = simulate(-1.8, 0.3, 40).symbols, np.linspace(0, 1, 20)
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
with pm.Model():
    CensoredOrbit("y", pm.Uniform("theta", -2, 0), 1e-8, symbols)
    np.save(sys.argv[2], pm.sample(400, tune=100, **options).posterior["theta"].values)

with pm.Model() as model:
    CensoredOrbit("y", pm.Uniform("theta", -2, 0), 1e-8, symbols)
    pm.Normal("z", pymc_bart.BART("trees", x[:, None], x, m=2), 0.1, observed=x)
    steps = pm.sampling.mcmc.assign_step_methods(model, None, methods=pm.STEP_METHODS)[1]
print({step.__name__: sorted(v.name for v in values) for step, values in steps.items()})

try:
    with pm.Model():
        CensoredOrbit("y", pymc_bart.BART("trees", x[:, None], x - 2, m=2)[0], 1e-8, symbols)
        pm.sample(5, tune=5, **options)
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.parametrize("order", ["pmsym first", "pymc-bart first"])
def test_beside_pymc_bart(order, tmp_path):
    command = [sys.executable, "-c", BESIDE_BART, order, tmp_path / "theta.npy"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert_agrees(np.load(tmp_path / "theta.npy"), exact_reference(SYMBOLS))
    steps, refusal = run.stdout.splitlines()[-2:]
    assert steps == "{'BackwardSlice': ['theta_interval__', 'y'], 'PGBART': ['trees']}"
    assert "only PGBART can sample" in refusal
