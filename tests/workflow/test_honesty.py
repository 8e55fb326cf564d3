"""What a report may claim. The same series, by the hundred, make the studies of `honesty`."""

import json

import numpy as np
import pytest

import pmsym
from pmsym.checks.bounds import piled_end
from pmsym.checks.statistics import most_extreme
from pmsym.cli import main
from pmsym.readings import LogNormal, Normal, Poisson
from pmsym.readings.priors import Uniform
from tests.calibration import honesty

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning", "error::RuntimeWarning")
DOUBTS = {"misfit", "baseline-wins", "outlier"}
KNOWN = {"map": pmsym.Ricker(), "reading": Poisson(50), "sigma": 0.1}
COUNTS = pmsym.simulate(2.8, 2.0, 30, random_seed=1, **KNOWN).data


def fitted(data, **options):
    return pmsym.estimate(data, 1, **{**honesty.QUICK, **options})


def warnings_of(result):
    return {notice["code"]: notice["message"] for notice in result.warnings}


def flat(result):
    return " ".join(result.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize("make", [honesty.white_noise, honesty.red_noise, honesty.peaks])
def test_noise_is_not_called_chaos(make):
    codes, chance, lead, _ = honesty.report(0, make)
    assert lead < 3 and (chance < 0.9 or codes & {"misfit", "baseline-wins", "baseline-ties"})


@pytest.mark.slow
@pytest.mark.parametrize("make", [honesty.census, honesty.stable_census, honesty.values])
def test_the_models_own_data_pass(make):
    assert not honesty.report(0, make)[0] & DOUBTS


def test_the_papers_sequence_may_be_quoted(fit):
    assert not warnings_of(fit) and fit.baseline["winner"] == "map"
    assert "map To quote, if the system follows the quadratic map and" in flat(fit)
    assert "Dynamics, assuming the quadratic map: chaotic" in flat(fit)


def test_a_two_lag_cycle_voids_the_dynamics():
    logs = honesty.autoregression([1.4, -0.75], 100, np.random.default_rng(0))
    result = fitted(np.round(40 * np.exp(0.6 * logs)), **KNOWN | {"sigma": 0.4})
    assert {"misfit", "baseline-wins"} <= set(warnings_of(result))
    assert "Quote nothing" in flat(result) and "exponent" not in flat(result)
    assert "chaotic with" not in flat(result) and "lyapunov" in result.to_dict()["derived"]
    table = pmsym.compare({"ricker": result})
    assert (
        table.index[0] == result.baseline["name"] == "AR(2)" and "independent noise" in table.index
    )


def test_a_tie_is_no_evidence_of_chaos():
    result = fitted("1010111010", sigma=0)
    assert "baseline-ties" in warnings_of(result)
    assert "The data do not show these dynamics" in flat(result)


@pytest.mark.parametrize(("coefficient", "gain", "way"), [(-0.7, 1, "autocor"), (0, 1.6, "spread")])
def test_each_oddity_shows(coefficient, gain, way):
    rng = np.random.default_rng(0)
    odd = gain * honesty.autoregression([0, 0, 0, 0, coefficient], 100, rng)
    lines = np.vstack([odd, rng.standard_normal((1999, 100))])
    p_value, oddest = most_extreme(lines, Normal(1))
    assert way in oddest and p_value < 0.005 < most_extreme(lines[1:], Normal(1))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("places", "factor"), [([10], 10), ([0], 10), ([4, 12, 17, 26], 0)])
def test_wild_counts_are_named_though_they_drag_the_fit(places, factor):
    spoilt = COUNTS.copy()
    spoilt[places] *= factor
    result = fitted(spoilt, **honesty.CENSUS)
    assert result.outliers["positions"] == [place + 1 for place in places]
    assert result.outliers["derived"]["chaotic"] > 0.9 and result.outliers["verdict_changes"]
    assert "verdict changes" in warnings_of(result)["outlier"] and "no finding" in flat(result)


def test_a_count_that_no_parameter_reaches_is_named_and_left_out():
    result = fitted(np.where(np.arange(30) == 10, 30_000, COUNTS), **KNOWN)
    assert "count 11 (30000)" in warnings_of(result)["outlier"] and np.isnan(result.data[10])
    assert result.parameters["log_r"]["median"] == pytest.approx(2.8, abs=0.15)


@pytest.mark.parametrize(
    ("draws", "end"),
    [
        (lambda rng: 1 - np.abs(rng.normal(0, 0.02, 2000)), 1),
        (lambda rng: np.append(rng.random(1200), rng.exponential(0.01, 800)), 0),
        (lambda rng: rng.normal(0.93, 0.02, 2000), None),
        (lambda rng: rng.random(2000) * 0.6, None),
    ],
)
def test_a_pile_is_told_from_a_tail(draws, end):
    assert piled_end(Uniform(0, 1), draws(np.random.default_rng(0))) == end


@pytest.mark.slow
def test_a_prior_that_binds_can_be_widened_as_its_warning_says():
    model = {"map": pmsym.Ricker(), "reading": LogNormal(0.1, 1)}
    values = pmsym.simulate(1.0, 1.0, 25, 1.5, 3, **model).data
    assert "ranges={'sigma': (1e-05, 10)}" in warnings_of(fitted(values, **model))["at-bound"]
    wider = fitted(values, ranges={"sigma": (1e-5, 10)}, **model)
    assert "sigma piles" not in flat(wider) and wider.parameters["sigma"]["median"] > 1.1


@pytest.mark.parametrize("ranges", [{"sd": (1, 2)}, {"sigma": (0, 1)}, {"sigma": (2, 1)}, 3])
def test_bad_ranges_are_refused(ranges):
    with pytest.raises(ValueError, match="range"):
        fitted(COUNTS, **KNOWN | {"sigma": "auto"}, ranges=ranges)


def test_an_unstated_unit_is_pointed_out():
    def codes(reading):
        return warnings_of(fitted(COUNTS[:12] / 50, **KNOWN | {"reading": reading}))

    assert "unit-tied" in codes(LogNormal(0.1)) and "unit-tied" not in codes(LogNormal(0.1, 1))


@pytest.mark.slow
def test_the_command_finds_one_growth_rate_in_any_unit(tmp_path, capsys):
    found = []
    for unit in (0.003, 200):
        np.savetxt(file := tmp_path / "density.txt", unit * COUNTS)
        options = "--map ricker --reading lognormal --sd 0.1 --seed 1 --draws 250 --json"
        assert main(["fit", str(file), *options.split()]) == 0
        found.append(json.loads(capsys.readouterr().out)["parameters"]["log_r"]["mean"])
    assert found[0] == pytest.approx(found[1], abs=0.02) and abs(found[0] - 2.8) < 0.2


@pytest.mark.parametrize("reading", [Normal("auto"), LogNormal("auto"), Poisson(1)])
def test_data_far_outside_the_domain_are_refused(reading):
    with pytest.raises(ValueError, match="far outside the logistic map's domain.*auto"):
        fitted(COUNTS, map=pmsym.Logistic(), reading=reading)


@pytest.mark.slow
def test_a_cycle_with_one_flip_is_not_chaotic():
    symbols = np.tile([1, 0, 1, 1], 50) ^ (np.arange(200) == 100)
    result = fitted(symbols, sigma=0, robust=True)
    assert result.derived["chaotic"] < 0.2 and pmsym.derive(result, random_seed=1)["chaotic"] < 0.2
    assert result.robust["check"]["passed"] and "allowing for noise and faults" in flat(result)


def test_a_signals_exponent_allows_for_the_maps_shape():
    held, _, sd = honesty.signal_exponent(0, "quartic")
    assert held and sd > 0.03


def test_a_fit_has_one_horizon():
    result = fitted(COUNTS, **KNOWN)
    result.outlook["horizon"] = 77
    assert (
        result.forecast(3, 5).attrs["horizon"] == pmsym.forecast(result, 3).attrs["horizon"] == 77
    )
