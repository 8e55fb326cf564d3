"""The robust answer: Bayesian model averaging over the faults of measured symbols.

Each *family* is a model with one fault of unknown size. Symbols cannot tell a little dynamic noise
from none, though that little invalidates the noise-free interval. So every family has an unknown σ,
whose log-uniform prior has no point mass at zero, and *none* is the part of the dynamic-noise
family in which σ is negligible. The families are weighted by their posterior probabilities.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, Notice, available_cores, core_limit, counted
from pmsym._common.background import in_background
from pmsym.analysis.known_map import KnownMap
from pmsym.analysis.summaries import describe_draws, describe_weighted
from pmsym.checks.bounds import piled_end
from pmsym.checks.shape import peak_notices
from pmsym.likelihood.filter import SURVEYING
from pmsym.readings import Symbols
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.routes.observations import Observations
from pmsym.routes.statistics import draw_initial, split_branches
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.design import HEAD
from pmsym.samplers.marginal.importance import Sample, normalised
from pmsym.samplers.marginal.scans import Peak, heaviest_first, scan
from pmsym.samplers.marginal.search import Plan, find_modes
from pmsym.system import System

#: Of a sequence longer than `LONGEST_WHOLE`, only the first `PART` symbols are used.
LONGEST_WHOLE, PART = 10_000, 3000
#: `imperfect-data` fires when the Bayes factor against perfect data exceeds this.
STRONG_EVIDENCE = 10.0
_ESS, _DRAWS = 400, 2000
#: The design points of a family with a fault, as quantiles of θ, of σ and of the fault's size.
_DESIGN = np.array([[0.5, 0.15, 0.2], [0.5, 0.3, 0.8], [0.5, 0.45, 0.5], [0.5, 0.75, 0.35]])
#: The same for a threshold. In noise it trades off against θ along a broad ridge, and without noise
#: only a few spots on that fit the data, so its family is annealed.
_THRESHOLDS = np.array([[0.5, 0.3, k / 10] for k in range(1, 10)])
#: With the fault this large, the first symbols show where else its family may have a peak.
_LARGE_FAULT = np.array([0.5, 0.3, 0.7])
#: A family is dropped if its peaks lie this far below the best log evidence so far.
_DROP_MARGIN = 8.0
_overlapped_fits = itertools.count()


@dataclass(frozen=True)
class Fault:
    """A family: its prior probability, its fault's parameter, and the words for a warning."""

    probability: float
    parameter: str
    phrase: str
    flag: str
    argument: str | None = None


FAULTS = {
    "dynamic-noise": Fault(0.7, "sigma", "dynamic noise of sigma", "--sigma"),
    "flips": Fault(0.1, "flip_rate", "wrong symbols, at a rate of", "--flip-rate"),
    "readout-noise": Fault(
        0.1, "readout_noise", "noise before the threshold, of sd", "--readout-noise"
    ),
    "threshold": Fault(0.1, "cut_error", "a threshold that is off by", "--cuts", "partition"),
}


@dataclass(frozen=True)
class Robust:
    """The JSON of the robust answer, draws from it, and its warnings."""

    report: dict[str, Any]
    draws: xr.Dataset
    notices: list[Notice]


def is_wanted(system: System, sigma: Any, asked: bool | None) -> bool:
    """Whether a fit gives the robust answer. Asking for it where there is none is an error."""
    reading = system.reading
    fixed_cuts = isinstance(reading, Symbols) and "cut" not in reading.parameters
    if not (fixed_cuts and system.map.order == 1):
        if asked:
            raise ValueError(
                "The robust answer is for symbols of a one-dimensional map, with cuts that are not "
                "inferred. Leave robust (--robust) out."
            )
        return False
    return sigma is None and not system.symbols.faulty if asked is None else bool(asked)


def begin(
    observed: Observations, beside_pymc: bool, rng: np.random.Generator
) -> contextlib.AbstractContextManager[Callable[[], Robust | None]]:
    """A context manager that yields a function, which returns the robust answer.

    A process's first fit by PyMC spends seconds on one core, loading and compiling. With a second
    core, the answer is computed meanwhile in a background process. The draws are the same either
    way.
    """
    cores = available_cores()
    uncached = Observations(observed.series.values, observed.system)

    def job() -> Robust | None:
        with core_limit(cores):
            return allow_for_faults(uncached, rng)

    first = beside_pymc and cores > 1 and next(_overlapped_fits) == 0
    return in_background(job) if first else contextlib.nullcontext(job)


def _priors(observed: Observations) -> tuple[dict[str, Prior], float]:
    """The prior of each fault's parameter, and the σ below which noise is negligible."""
    scale = observed.map.scale
    # The noise-free posterior is about 100/n² wide.
    negligible_sigma = min(10 / len(observed.data) ** 2, 1e-4) * scale
    return {
        "sigma": LogUniform(negligible_sigma / 100, 0.2 * observed.map.noisiest),
        "readout_noise": LogUniform(0.002 * scale, 0.25 * scale),
        "cut_error": Uniform(-0.25 * scale, 0.25 * scale),
        "flip_rate": LogUniform(1e-3, 0.1),
    }, negligible_sigma


def _plan(
    system: System, density: PriorCube, fault: Fault, hints: list[Peak], best_evidence: float
) -> Plan:
    """Plan a family's search, given the peaks and the log evidence of the best family so far."""
    if fault.parameter == "sigma" or system.multimodal:
        return Plan(hints=hints, whole_every=3, annealed=2)
    hints = hints[:2] + scan(density.rough(HEAD), _LARGE_FAULT).peaks(_LARGE_FAULT)[:2]
    if fault.parameter == "cut_error":
        return Plan(design=_THRESHOLDS, hints=hints, whole_every=0, annealed=1, cooling=2)
    return Plan(
        design=_DESIGN, hints=hints, whole_every=0, least_log_mass=best_evidence - _DROP_MARGIN
    )


def _hints(sample: Sample) -> list[Peak]:
    """The peaks of θ in an importance sample, the heaviest first, to guide the next search."""
    order = np.argsort(sample.xs[:, 0])
    thetas, weights = sample.xs[order, 0], sample.weights[order]
    thetas, weights = thetas[weights > 1e-7], weights[weights > 1e-7]
    peaks = []
    for cluster in np.split(np.arange(len(thetas)), np.flatnonzero(np.diff(thetas) > 0.01) + 1):
        summary = describe_weighted(thetas[cluster], weights[cluster] / weights[cluster].sum())
        log_mass = float(np.log(weights[cluster].sum()))
        peaks.append(Peak(np.array([summary["median"]]), summary["sd"] + 1e-12, log_mass))
    return heaviest_first(peaks)


def allow_for_faults(observed: Observations, rng: np.random.Generator) -> Robust | None:
    """The robust answer; None if no fault can explain the symbols."""
    if len(observed.data) > LONGEST_WHOLE:
        observed = Observations(observed.series.values[:PART], observed.system)
    priors, negligible_sigma = _priors(observed)
    families, best_evidence = {}, -np.inf
    hints: list[Peak] = []
    for name, fault in counted(FAULTS.items(), "searching"):
        family_priors = {parameter: priors[parameter] for parameter in ("sigma", fault.parameter)}
        system = observed.system.but(**dict.fromkeys(family_priors.keys() - {"sigma"}, "auto"))
        density = PriorCube(system, observed.data, "auto", family_priors, SURVEYING)
        if modes := find_modes(
            density, _plan(observed.system, density, fault, hints, best_evidence), rng
        ):
            sample = modes.sample
            families[name] = density, sample
            if sample.log_evidence > best_evidence:
                hints, best_evidence = _hints(sample), sample.log_evidence
    if not families:
        return None

    def probabilities() -> dict[str, float]:
        logs = [np.log(FAULTS[k].probability) + s.log_evidence for k, (_, s) in families.items()]
        return dict(zip(families, normalised(np.array(logs)).tolist(), strict=True))

    for _ in range(2):
        for name, (_, sample) in families.items():
            if sample.ess < _ESS * probabilities()[name]:
                sample.settle(ess=_ESS * probabilities()[name], rounds=8, rng=rng)
    return _combine(observed, families, probabilities(), priors, negligible_sigma, rng)


def _combine(
    observed: Observations,
    families: dict[str, tuple[PriorCube, Sample]],
    probabilities: dict[str, float],
    priors: dict[str, Prior],
    negligible_sigma: float,
    rng: np.random.Generator,
) -> Robust:
    """Pool the families' importance samples, weighted by their posterior `probabilities`."""
    names = observed.names
    explanations = dict.fromkeys(["none", *FAULTS], 0.0) | probabilities
    sizes = {}
    thetas, weights, drawn = [], [], []
    counts = rng.multinomial(_DRAWS, list(probabilities.values()))
    for (name, (density, sample)), count in zip(families.items(), counts, strict=True):
        system = density.system
        vectors, family_weights = density.vectors(sample.xs), sample.weights
        thetas.append(vectors[:, : len(names)])
        weights.append(family_weights * probabilities[name])
        if count:
            chosen = rng.choice(vectors, count, p=family_weights)
            fitted = KnownMap(system).fitted(observed.data, chosen[None])
            y0 = draw_initial(fitted, rng, 1 + count // 20)
            faults = [fitted.draws.get(f.parameter, np.zeros(count)) for f in FAULTS.values()]
            drawn.append(np.column_stack([chosen[:, : len(names)], y0, *faults]))
        size = vectors[:, system.names.index(FAULTS[name].parameter)]
        if name == "dynamic-noise":
            explanations["none"] = probabilities[name] * float(
                family_weights[size < negligible_sigma].sum()
            )
            family_weights = family_weights * (size >= negligible_sigma)
            explanations[name] = probabilities[name] * float(family_weights.sum())
        if family_weights.sum() > 0:
            sizes[name] = describe_weighted(size, family_weights / family_weights.sum())

    all_thetas, all_weights = np.vstack(thetas), np.concatenate(weights)
    summaries = {
        k: describe_weighted(x, all_weights) for k, x in zip(names, all_thetas.T, strict=True)
    }
    columns = [*names, observed.initial, *(fault.parameter for fault in FAULTS.values())]
    draws = dict(zip(columns, rng.permutation(np.vstack(drawn)).T, strict=True))
    if observed.system.y0 is None:
        summaries[observed.initial] = describe_draws(draws[observed.initial], True)
        summaries[observed.initial]["ess"] = summaries[names[0]]["ess"]
        split_branches(observed, draws, summaries[observed.initial], {})
    prior_none = FAULTS["dynamic-noise"].probability * priors["sigma"].cdf(negligible_sigma)
    posterior_none = min(max(explanations["none"], 1e-300), 1 - 1e-12)
    bayes_factor = float(
        min((1 - posterior_none) / posterior_none * prior_none / (1 - prior_none), 1e300)
    )
    report = {"parameters": summaries, "explanations": explanations, "sizes": sizes}
    report |= {"evidence_against_perfect": bayes_factor, "n": len(observed.data)}
    log_joints = [np.log(FAULTS[k].probability) + s.log_evidence for k, (_, s) in families.items()]
    report["log_evidence"] = float(np.logaddexp.reduce(log_joints))
    chain = xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in draws.items()})
    return Robust(report, chain, _notices(observed, report, draws, priors))


def _notices(
    observed: Observations,
    report: dict[str, Any],
    draws: dict[str, Floats],
    priors: dict[str, Prior],
) -> list[Notice]:
    """Warn of imperfect data, of a fault at its prior's end, of a low ESS and of several modes."""
    notices = []
    bayes_factor = report["evidence_against_perfect"]
    if bayes_factor > STRONG_EVIDENCE:
        name = max(report["sizes"], key=report["explanations"].get)
        fault, size = FAULTS[name], report["sizes"][name]
        odds = f"{bayes_factor:,.0f}" if bayes_factor < 1e6 else "over a million"
        cure = f"{fault.flag} auto ({fault.argument or fault.parameter}='auto')"
        if name == "threshold" and observed.system.alphabet > 2:
            cure = "--cuts with each cut moved by that much"
        message = (
            f"The evidence against perfect symbols is {odds} to 1, so quote the answer that allows "
            f"for faults. The likeliest is {fault.phrase} "
            f"{size['median']:.2g} ({size['lower']:.2g} to {size['upper']:.2g}); to fit it, use "
            f"{cure}."
        )
        notices.append(Notice(code="imperfect-data", message=message))
        sizes = draws[fault.parameter]
        end = piled_end(priors[fault.parameter], sizes[sizes != 0])
        if end is not None and abs(end) >= priors[fault.parameter].upper:
            message = (
                f"{fault.parameter} piles up at {end:.2g}, the most that the answer with faults "
                f"allows for. Fit it with {cure}, which has a range of its own that can be widened."
            )
            notices.append(Notice(code="at-bound", message=message))
    if (ess := min(report["parameters"][name]["ess"] for name in observed.names)) < _ESS / 4:
        message = (
            f"The answer that allows for faults rests on an ESS of only {ess:.0f}, so its interval "
            "is rough. Fit the likeliest fault by its own flag."
        )
        notices.append(Notice(code="not-converged", message=message))
    for name in observed.names:
        notices += peak_notices(f"{name}, allowing for faults,", draws[name])
    return notices
