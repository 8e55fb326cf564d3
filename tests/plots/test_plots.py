import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pmsym


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["posterior", "trace", "running_mean", "strengths", "orbit", "bifurcation"]
)
def test_plots_take_and_return_axes(fit, name):
    ax = plt.subplots()[1]
    assert getattr(pmsym.plots, name)(fit, ax=ax) is ax and ax.get_xlabel() and ax.get_ylabel()


def test_zoom_and_error_plots(fit):
    assert len(pmsym.plots.zoom(fit)) == 3
    candidates, backward = pmsym.plots.errors(fit, pmsym.simulate(-1.71, 0.8, 1000).orbit).lines
    assert np.nanmedian(backward.get_ydata()) < np.nanmedian(candidates.get_ydata())


def test_a_very_narrow_posterior_has_whole_tick_labels():
    theta = -1.71 - 1e-9 * np.random.default_rng(0).chisquare(1, (2, 500))
    ax = pmsym.plots.posterior({"posterior": xr.Dataset({"theta": (("chain", "draw"), theta)})})
    ax.figure.canvas.draw()
    labels = [tick.get_text() for tick in ax.get_xticklabels()]
    assert not ax.xaxis.get_offset_text().get_text() and len(set(labels)) == len(labels) > 1
    assert all(text.startswith(("−1.71000", "−1.70999")) for text in labels)


def test_arviz_works_on_the_trace_and_on_a_level(fit):
    assert len(az.summary(fit.idata, var_names=["theta", "y0"])) == 2
    assert len(az.summary(fit.levels[0])) == 11
    for plot in (az.plot_trace, az.plot_rank, az.plot_ess):
        assert plot(fit.idata, var_names=["theta"]) is not None
        assert plot(fit.levels[-1]) is not None
