"""Seeds, worker processes, interruption and the compiled cache."""

import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pymc as pm
import pytest

import pmsym
from tests.harness import orbit_model, sample


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws(paper):
    model = orbit_model(paper[:100], 1e-4)
    runs = []
    for k, options in enumerate(
        [{}, {"cores": 2, "mp_ctx": "fork"}, {"cores": 2, "mp_ctx": "spawn"}]
    ):
        np.random.seed(k)  # noqa: NPY002
        runs.append(sample(model, 40, 40, **options).posterior["y"].values)
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])
    assert not np.array_equal(runs[0], sample(model, 40, 40, random_seed=2).posterior["y"])


def test_progress_bar_with_compound_steps(paper):
    with orbit_model(paper[:20], 0.01) as model:
        pm.Normal("unrelated")
        steps = [pmsym.BackwardSlice(), pmsym.ParameterGibbs(), pmsym.OrbitSlice()]
    stats = sample(model, 20, 20, step=steps, progressbar=True).sample_stats
    assert {"cycles", "conditional_sd", "residual_rms", "tree_depth"} <= set(stats.data_vars)
    assert 0.7 < stats["residual_rms"].mean() < 1.3


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_and_leaves_no_process():
    script = """
        import pymc as pm, pmsym
        def announce(trace, draw):
            if draw.draw_idx == 300 and draw.chain == 0:
                print("sampling", flush=True)
        with pm.Model():
            theta = pm.Uniform("theta", -2, 0)
            pmsym.CensoredOrbit("y", theta, 1e-8, pmsym.simulate(-1.8, 0.3, 300).symbols)
            trace = pm.sample(200_000, tune=20, chains=2, cores=2, var_names=["theta"],
                              progressbar=False, callback=announce)
        print(trace.posterior.sizes["draw"])
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]

    def listen():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=listen
    ) as run:
        assert run.stdout.readline() == "sampling\n"
        os.killpg(run.pid, signal.SIGINT)
        assert 100 < int(run.communicate(timeout=120)[0]) < 200_000
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)
