"""Running a learned map's chains until what the report quotes is precise.

The report quotes the Lyapunov exponent, the probability of chaos, the forecast and any links. The
noises and the lengthscales mix more slowly, and often matter little to those, so they do not hold a
run up.
"""

import logging
import math
from typing import NamedTuple, cast

import numpy as np

from pmsym._common import Floats, expect_wait
from pmsym._compat.traces import Groups, diagnostics, effective_size
from pmsym.analysis.exponents import learned_exponents
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.forecasts import next_state
from pmsym.analysis.summaries import LEAST_ESS, QUANTILES, Summary, converged, describe_draws
from pmsym.learned.chain import Record
from pmsym.learned.dynamics import Learned
from pmsym.learned.links import linked
from pmsym.learned.sampler import Sampler

#: The most Monte Carlo error of the probability of chaos. An ESS of 400 gives this at a half.
_MOST_ERROR = 0.025
#: The same for a link's. There may be dozens, and the worst decides.
_LINK_ERROR = 0.05
#: The error of the probability of chaos is believed only if the exponent's diagnostics reach these.
_MET_ESS, _MET_R_HAT = 100, 1.05
#: With a higher R-hat the chains have not met, so they are tuned again and their draws dropped.
_SETTLED = 1.1
#: The `_work` that a chain may do for each of its draws on a short series, whose user expects an
#: answer in seconds. A longer one may do as much for every hundred data.
_ALLOWANCE, _SHORT = 85_000, 200
#: Each variable brings that allowance, up to so many. `_work` is too low for more, since the joint
#: move of their states and maps grows as their cube.
_MOST_ALLOWANCES = 5
#: The draws of each chain from which the first estimate is shown.
_PREVIEW = 5
_log = logging.getLogger("pmsym")


class Figures(NamedTuple):
    """What is quoted of each draw, with the axes (chain, draw) first."""

    #: As in `LearnedExponents`.
    finite_time: Floats
    lyapunov: Floats
    chaotic: Floats
    #: Each variable's next state, plus its reading's noise, along a last axis.
    forecast: Floats
    #: Whether the draw has each link, along a last axis.
    links: Floats

    @classmethod
    def of(cls, fitted: Fitted, rng: np.random.Generator) -> "Figures":
        """Work the figures out."""
        states = fitted.dynamics.split(next_state(fitted.by_site[-1], rng))
        forecast = []
        for state, fit in zip(states, fitted.by_variable, strict=True):
            variance = cast(Learned, fit.dynamics).scale.noise_variance(fit.draws, fit.data)
            forecast.append(rng.normal(state, np.sqrt(variance)))
        links = np.reshape(list(linked(fitted).values()), (-1, len(fitted))).T
        figures = *learned_exponents(fitted, rng), np.transpose(forecast), links
        by_chain = fitted.chains, len(fitted) // fitted.chains
        return cls(*(x.reshape(*by_chain, *x.shape[1:]).astype(float) for x in figures))

    def diagnosed(self) -> dict[str, Summary]:
        """The exponent's ESS and R-hat, and the ESS of any other figure that is not yet precise.

        An ESS counts the disagreement of the chains too. The forecast's is that of its median or of
        its band's ends, whichever is less.
        """
        summaries = {"the exponent": describe_draws(self.lyapunov)}
        forecasts = np.moveaxis(self.forecast, -1, 0)
        ess = min(effective_size(x, part) for x in forecasts for part in ("bulk", "tail"))
        if ess < LEAST_ESS:
            summaries["the forecast"] = {"ess": ess, "r_hat": None}
        ess = effective_size(self.chaotic, "mean")
        # Chains that have not met may agree on the probability by chance.
        exponent = summaries["the exponent"]
        if exponent["ess"] < _MET_ESS or (exponent["r_hat"] or np.inf) > _MET_R_HAT:
            summaries["the probability of chaos"] = exponent
        elif self.chaotic.var() > _MOST_ERROR**2 * ess:
            summaries["the probability of chaos"] = {"ess": ess, "r_hat": None}
        sizes = [(effective_size(x, "mean"), x.var()) for x in np.moveaxis(self.links, -1, 0)]
        if rough := [ess for ess, variance in sizes if variance > _LINK_ERROR**2 * ess]:
            summaries["a link"] = {"ess": min(rough), "r_hat": None}
        return summaries

    def show(self) -> None:
        """Put the present estimate on the status line."""
        ends = np.quantile(self.lyapunov, QUANTILES)
        _log.info("Exponent %.2g (%.2g to %.2g), P(chaos) %.2f", *ends, self.chaotic.mean())

    @property
    def in_chain_order(self) -> Floats:
        """The values of `lyapunov`, rearranged to have the ranks of `finite_time`.

        Their errors are drawn afresh for each draw, which would hide the chains' autocorrelation
        and their disagreement. So arranged they keep their distribution, and ESS and R-hat, which
        go by ranks, are those of the chains.
        """
        ranks = np.argsort(np.argsort(self.finite_time, axis=None, stable=True))
        return np.sort(self.lyapunov, axis=None)[ranks].reshape(self.lyapunov.shape)

    @property
    def imprecise(self) -> list[str]:
        """The figures that need more draws."""
        return [k for k, x in self.diagnosed().items() if not converged(x["ess"], x["r_hat"])]


def run_until_precise(
    sampler: Sampler, draws: int, tune: int, rng: np.random.Generator
) -> tuple[Groups, Figures]:
    """Tune and draw, and go on while a figure is not precise.

    Each round spreads the same number of draws over half as many cycles again.
    """
    _log.info("Tuning the chains of the learned map")
    steps, seconds = len(sampler.problem.data), sampler.seconds_a_cycle()
    # With too few draws, no spacing could be enough.
    hopeful = draws * len(sampler.chains) > LEAST_ESS
    allowance = hopeful * draws * _ALLOWANCE * (1 if steps <= _SHORT else steps / 100)
    allowance *= min(len(sampler.problem.readings), _MOST_ALLOWANCES)
    most = max(allowance / _work(sampler.chains[0].regression, steps), draws)
    expect_wait("Learning this map", seconds * (tune + draws), seconds * (tune + most))
    sampler.tune(tune)

    def figures_of(record: Record) -> Figures:
        return Figures.of(sampler.fitted(sampler.groups(record)), rng)

    figures_of(sampler.draw(_PREVIEW, 1)).show()
    spacing, record = 1, sampler.draw(draws, 1)
    figures, left = figures_of(record), allowance / _work(record, steps) - draws
    while (wider := min(math.ceil(1.5 * spacing), spacing + int(left / draws))) > spacing:
        if not figures.imprecise:
            break
        figures.show()
        kept = np.linspace(0, draws - 1, draws * spacing // wider).round().astype(int)
        # Late rounds keep their draws, for there would be no time to make up for them.
        if (diagnostics(figures.lyapunov)[1] or 1.0) > _SETTLED and left > 3 * wider * draws:
            sampler.tune(tune, first_quarter=1)
            kept, left = kept[:0], left - tune
        left -= (draws - len(kept)) * wider
        record = Record(*(field[:, kept] for field in record))
        spacing, further = wider, sampler.draw(draws - len(kept), wider)
        figures = Figures(*map(_joined, (x[:, kept] for x in figures), figures_of(further)))
        record = Record(*map(_joined, record, further))
    return sampler.groups(record), figures


def _work(record: Record, steps: int) -> float:
    """About the cost of a cycle, in tenths of a microsecond, by the features that the draws use.

    A run's length must not depend on the machine's speed, so it is limited by this, and not by
    time.
    """
    features = np.count_nonzero(record.coefficients, axis=-1)
    return (steps + 40) * (features.mean() + 11) * features.shape[-1]


def _joined(earlier: Floats, later: Floats) -> Floats:
    return np.concatenate([earlier, later], axis=1)
