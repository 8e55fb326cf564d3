"""The paper's method as it is printed, through the public names."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pmsym
from pmsym.paper import printed

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
SHORT = {"sweeps": 2000, "random_seed": 1}
QUIET = {"chains": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}


def test_with_no_guard_the_answer_is_the_cess_own(paper):
    zoomed = pmsym.zoom(
        paper, grids=printed.GRIDS[:1], guard=False, length=300, sigma=2e-3, **SHORT
    )
    (level,) = zoomed.levels
    assert_allclose(level["zoom"]["theta"], np.sort(printed.GRIDS[0]))
    assert zoomed.theta == zoomed.winner == level["zoom"]["ces"].idxmax() and not zoomed.overruled
    assert zoomed.bracket == pytest.approx((zoomed.winner - 0.045, zoomed.winner + 0.045))

    winner = level.sel(theta=zoomed.winner)
    y = winner.posterior["y"].values
    assert_array_equal(level.observed_data["symbols"], paper[:300])
    assert ((y[..., 1:] >= 0) == paper[:300]).all()
    residuals = (y[..., 1:] - 1 - zoomed.winner * y[..., :-1] ** 2) / 2e-3
    assert_allclose(winner.sample_stats["residual_rms"], np.sqrt(np.mean(residuals**2, axis=-1)))
    assert residuals.std() == pytest.approx(1, abs=0.1)
    assert winner["zoom"]["running_ces"].max() <= winner["zoom"]["ces"]
    assert float(winner["zoom"]["r_hat"]) == pytest.approx(float(az.rhat(y[..., 0])))


def test_the_likelihoods_answer_is_never_credited_to_the_ces(paper):
    """The winner's neighbours hold the whole posterior, and the winner itself lies outside it."""
    zoomed = pmsym.zoom(paper, grids=[[-1.72, -1.6]], **SHORT)
    assert (zoomed.winner, zoomed.overruled) == (-1.72, [1])
    assert zoomed.theta == pytest.approx(-1.7100186, abs=1e-6)
    assert "exact posterior's median" in " ".join(str(zoomed).split())


def test_a_zoom_says_whether_its_chains_converged(paper):
    grid = {"grids": [[-1.72, -1.71]], "length": 30, "random_seed": 1}
    assert pmsym.zoom(paper, sweeps=100_000, **grid).levels[0]["zoom"].attrs["converged"]
    with pytest.warns(pmsym.FitWarning, match="not-converged: At level 1"):
        assert (
            not pmsym.zoom(paper, sweeps=666, sigma=1e-5, **grid)
            .levels[0]["zoom"]
            .attrs["converged"]
        )


@pytest.mark.parametrize(
    "options", [{"grids": [[-1.7]]}, {"grids": [[-3, -1]]}, {"sigma": 0}, {"length": 0}]
)
def test_a_zooms_bad_settings_are_named(paper, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pmsym.zoom(paper, **options)


def test_the_ces_of_a_users_trace_follows_the_definitions(paper):
    symbols, scores = paper[:80], {}
    for theta in (-1.71, -1.5):  # The second lies far beyond the edge.
        with pm.Model() as model:
            pmsym.CensoredOrbit("y", theta, 1e-3, symbols)
            idata = pm.sample(50, tune=10, step=pmsym.OrbitSlice(sweeps=50), **QUIET)
        scores[theta] = scored = pmsym.ces(idata, model)
        assert_allclose(scored["candidates"], idata.posterior["y"].mean(("chain", "draw")))
        for i, y in enumerate(scored["candidates"].values.tolist()):
            hits = [((y := 1 + theta * (y * y)) >= 0) == b for b in symbols[i:].tolist()] + [False]
            ends = (k + 1 for k in range(len(hits) - 1) if hits[k] and not hits[k + 1])
            assert scored["strengths"][i] == next(ends, 0)
        assert scored["ces"] == scored["strengths"].sum() == scored["running_ces"][-1]
    assert scores[-1.71]["ces"] > 1.5 * scores[-1.5]["ces"]
    stage = pmsym.backward_map(symbols, -1.71, candidate=scores[-1.71])
    assert stage["orbit"][0] == pytest.approx(0.8, abs=1e-6)
    with pytest.raises(ValueError, match="candidate is of theta = -1.5"):
        pmsym.backward_map(symbols, -1.71, candidate=scores[-1.5])


def test_the_ces_needs_a_fixed_theta(fit):
    with pytest.raises(ValueError, match="theta varies"):
        pmsym.ces(fit)


@pytest.mark.parametrize("step", [None, "paper"])
def test_the_third_stage_runs_from_the_printed_values_and_says_what_it_shows(paper, step):
    stage = pmsym.backward_map(paper, printed.THETA_STAR, 1)
    with pytest.warns(pmsym.FitWarning, match="strained: The windows hold no orbit"):
        trace = pmsym.polish(
            paper,
            stage,
            1,
            epsilon=printed.EPSILON,
            step=step,
            draws=200,
            tune=0,
            chains=2,
            cores=1,
        )
    y, theta = trace.posterior["y"].values, trace.posterior["theta"].values
    assert np.abs(y - stage["orbit"].values[: y.shape[-1]]).max() <= printed.EPSILON
    assert {"conditional_sd", "orbit_jump"} <= set(trace.sample_stats)
    # The strain at the step with no preimage pulls θ towards the edge, and slowly.
    assert printed.THETA_STAR - 1e-5 < theta[0, -1] < theta[0, 0] < printed.THETA_STAR + 1e-7


def test_windows_that_hold_no_orbit_are_blamed_and_not_the_prior(paper):
    stage = pmsym.backward_map(paper, printed.THETA_STAR, 1)
    centres = stage["orbit"].dropna("step").values
    with pm.Model():
        window = centres - printed.EPSILON, centres + printed.EPSILON
        theta = pm.Uniform("theta", *printed.BRACKET)
        pmsym.CensoredOrbit("y", theta, 1e-8, paper[: len(centres) - 1], window=window)
        with pytest.raises(ValueError, match="The windows of 'y'.* OrbitSlice"):
            pmsym.BackwardSlice()
