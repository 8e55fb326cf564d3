"""Saved results and tables."""

from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pmsym
from pmsym._compat.traces import groups_of
from pmsym.results import storage
from tests.harness import families


def assert_round_trip(result, path):
    result.save(path)
    loaded = pmsym.load(path)
    assert loaded.to_dict() == result.to_dict() and loaded.summary() == result.summary()
    assert (loaded.settings, loaded.seed) == (result.settings, result.seed)
    np.testing.assert_array_equal(loaded.symbols, result.symbols, strict=True)
    for one, other in zip(
        [loaded.idata, *loaded.levels], [result.idata, *result.levels], strict=True
    ):
        assert type(one) is type(other) and groups_of(one).keys() == groups_of(other).keys()
        for name, group in groups_of(other).items():
            xr.testing.assert_identical(groups_of(one)[name], group)
    return loaded


def test_round_trip(fit, tmp_path):
    loaded = assert_round_trip(fit, tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.backward, fit.backward)
    assert repr(loaded.map) == "Quadratic()"
    assert az.from_netcdf(tmp_path / "fit.nc").posterior["theta"].shape == (4, 1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
def test_round_trip_of_a_noisy_series_and_of_other_maps(tmp_path):
    series = pmsym.simulate(-1.8, 0.3, 80).orbit
    series[9] = np.nan
    result = pmsym.estimate(pmsym.return_map(series), 1, sigma=0.02, flip_rate=0.01)
    loaded = assert_round_trip(result, tmp_path / "fit.nc")
    assert np.array_equal(loaded.wrong_probability, result.wrong_probability)
    assert len(pmsym.plots.overview(loaded).axes) == 6
    for family in ("cubic", "sine"):
        options = families()[family][0]()
        result = pmsym.estimate("1101", 1, sigma=0, draws=50, **options)
        loaded = assert_round_trip(result, tmp_path / "fit.nc")
        assert repr(loaded.map) == repr(options["map"] if family == "cubic" else None)


def test_a_file_of_format_one_opens():
    old = pmsym.load(Path(__file__).parents[1] / "data" / "format_1.nc")
    assert old.admissible == pytest.approx(pmsym.admissible_range(old.symbols))
    assert old.parameters["theta"]["mean"] == pytest.approx(
        float(old.idata.posterior["theta"].mean())
    )
    assert len(old.levels) == 1 and "kappa" in old.backward.attrs and "symbols" in old.summary()


def test_files_that_cannot_be_loaded(tmp_path, monkeypatch):
    (tmp_path / "text.nc").write_text("0101")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        storage.write(tmp_path / "future.nc", {}, {})
    for name, cause in {
        "none.nc": "no file",
        "text.nc": "not NetCDF",
        "future.nc": "Upgrade",
    }.items():
        with pytest.raises(ValueError, match=cause):
            pmsym.load(tmp_path / name)


def test_digits_follow_the_uncertainty(fit):
    assert (
        f"{fit.parameters['theta']['mean']:.6f} " in fit.summary()
        and "<table>" in fit._repr_html_()
    )


def test_a_file_of_format_two_opens():
    saved = pmsym.load(Path(__file__).parents[1] / "data" / "format_2.nc")
    assert saved.admissible == pytest.approx(pmsym.admissible_range(saved.symbols))
    assert saved.robust["parameters"]["theta"]["median"] == pytest.approx(
        float(saved.robust_draws["theta"].median()), abs=0.005
    )
    assert saved.log_evidence < 0 < saved.derived["lyapunov"]["mean"] and saved.check["passed"]
    assert saved.forecast(2)["symbols"].shape == (4, 10, 2)
