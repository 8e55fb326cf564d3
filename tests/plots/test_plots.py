import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.lines import Line2D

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


def drawn_by(plot, trace, **options):
    """Give the words of an ArviZ plot, and all that it has drawn, on either line of ArviZ."""
    plt.close("all")
    plot(trace, **options)
    axes = plt.gcf().axes
    words = " ".join(f"{ax.get_title()} {ax.get_xlabel()} {ax.get_ylabel()}" for ax in axes)
    marks = [mark for ax in axes for mark in [*ax.lines, *ax.patches, *ax.collections]]
    return words, marks


def test_arviz_works_on_the_trace_and_on_a_level(fit):
    assert len(az.summary(fit.idata, var_names=["theta", "y0"])) == 2
    assert len(az.summary(fit.levels[0], var_names=["y0"])) == 11
    winner = fit.levels[-1].sel(theta=fit.levels[-1]["zoom"].attrs["winner"], step=[1])
    for plot in (az.plot_trace, az.plot_rank, az.plot_ess):
        words, marks = drawn_by(plot, fit.idata, var_names=["theta"])
        assert "theta" in words and marks
        if plot is az.plot_trace:
            chain = fit.idata.posterior["theta"].values[-1]
            assert any(
                np.array_equal(mark.get_ydata(), chain)
                for mark in marks
                if isinstance(mark, Line2D)
            )
        words, marks = drawn_by(plot, winner)
        assert "y0" in words and len(marks) >= 4
