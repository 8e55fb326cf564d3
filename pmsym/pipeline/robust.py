"""The answer with the faults of measured symbols allowed for, each of unknown size.

Symbols cannot tell a little dynamic noise from none, though that little breaks the noise-free
interval. So every family of faults has an unknown σ, whose log-uniform prior has no lump at zero,
and *none* is the part of the plainest family in which σ is too small to matter. The families are
averaged by their evidence.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._common.notices import Notice
from pmsym._common.typing import Floats
from pmsym.analysis.summaries import describe_draws, describe_weighted
from pmsym.likelihood.filter import SURVEYING
from pmsym.pipeline.checks.shape import peak_notices
from pmsym.pipeline.integration import Integrand
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.starts import draw_initial
from pmsym.pipeline.statistics import split_branches
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.samplers.marginal.importance import Sample, normalised
from pmsym.samplers.marginal.search import (
    HEAD,
    Peak,
    design,
    find_peaks,
    peaks_of,
    scan,
    weigh_peaks,
)
from pmsym.samplers.ridges import follow_ridge

#: A longer sequence than the first number is judged by as many of its symbols as the second.
LONGEST_WHOLE, PART = 10_000, 3000
#: `imperfect-data` fires when the evidence against perfect data passes this.
STRONG_EVIDENCE = 10.0
_ESS, _DRAWS = 400, 2000


@dataclass(frozen=True)
class Fault:
    """A family: its prior probability, the parameter that it adds, and how to speak of that."""

    share: float
    parameter: str
    phrase: str
    cure: str


FAULTS = {
    "dynamic-noise": Fault(0.7, "sigma", "dynamic noise of sigma", "--sigma auto (sigma='auto')"),
    "flips": Fault(
        0.1, "flip_rate", "wrong symbols, at a rate of", "--flip-rate auto (flip_rate='auto')"
    ),
    "readout-noise": Fault(
        0.1,
        "readout_noise",
        "noise before the threshold, of sd",
        "--readout-noise auto (readout_noise='auto')",
    ),
    "threshold": Fault(
        0.1, "cut_error", "a threshold that is off by", "--cuts auto (partition='auto')"
    ),
}


@dataclass(frozen=True)
class Robust:
    """The JSON of the robust answer, draws from it, and its warnings."""

    report: dict[str, Any]
    draws: dict[str, Floats]
    notices: list[Notice]


def _priors(data: Observations) -> tuple[dict[str, Prior], float]:
    """Give each fault's prior, and the σ below which noise does not matter."""
    scale = data.map.scale
    # The noise-free posterior is about 100/n² wide.
    harmless = min(10 / len(data.symbols) ** 2, 1e-4) * scale
    return {
        "sigma": LogUniform(harmless / 100, 0.2 * data.map.noisiest),
        "readout_noise": LogUniform(0.002 * scale, 0.25 * scale),
        "cut_error": Uniform(-0.25 * scale, 0.25 * scale),
        "flip_rate": LogUniform(1e-3, 0.1),
    }, harmless


def _search(
    data: Observations,
    fault: Fault,
    priors: dict[str, Prior],
    hints: list[Peak],
    best: float,
    rng: np.random.Generator,
) -> tuple[Integrand, Sample | None]:
    """Find one family's peaks, if its log evidence can come near the `best` so far."""
    own = {name: priors[name] for name in ("sigma", fault.parameter)}
    system = data.system.but(**{name: "auto" for name in own if name != "sigma"})
    integrand = Integrand(system, data.symbols, "auto", own, SURVEYING)
    rungs, rugged = design(len(integrand.priors)), Integrand(data.system, data.symbols, 0.0).rugged
    if fault.parameter == "sigma" or rugged:
        found = find_peaks(integrand.density, rungs, rng, 2 * rugged, hints, 3)
        return integrand, found and found.sample
    # The first symbols, with the fault large, show where else this family may have a peak.
    head, large = integrand.density.rough(HEAD), np.array([0.5, 0.3, 0.7])
    hints = hints[:2] + peaks_of(large, *scan(head, large, []))[:2]
    if fault.parameter == "cut_error":
        rungs = np.column_stack([np.full(5, 0.5), [0.85, 0.68, 0.5, 0.3, 0.1], np.full(5, 0.5)])
        # The hints come from less noise than the first rung's, which moves and widens a peak.
        hints = [hint._replace(sd=max(hint.sd, 0.004)) for hint in hints]
        peaks, spacing = follow_ridge(integrand.density, rungs, np.arange(1, 10) / 10, hints)
        if not peaks or peaks[0].log_mass < best - 4:
            return integrand, None
        return integrand, weigh_peaks(
            integrand.density, peaks, np.array([0, 0.6, 3 * spacing]), rng
        )
    rungs = np.array([[0.5, 0.15, 0.2], [0.5, 0.3, 0.8], [0.5, 0.45, 0.5], [0.5, 0.75, 0.35]])
    found = find_peaks(integrand.density, rungs, rng, 0, hints, 0, best - 8)
    return integrand, found and found.sample


def _hints(sample: Sample) -> list[Peak]:
    """Give the peaks of θ in a sample."""
    order = np.argsort(sample.xs[:, 0])
    thetas, weights = sample.xs[order, 0], sample.weights[order]
    thetas, weights = thetas[weights > 1e-7], weights[weights > 1e-7]
    peaks = []
    for own in np.split(np.arange(len(thetas)), np.flatnonzero(np.diff(thetas) > 0.01) + 1):
        entry = describe_weighted(thetas[own], weights[own] / weights[own].sum())
        peaks.append(
            Peak(
                np.array([entry["median"]]), entry["sd"] + 1e-12, float(np.log(weights[own].sum()))
            )
        )
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def allow_for_faults(data: Observations, rng: np.random.Generator) -> Robust | None:
    """Give the robust answer; None if no fault can explain the symbols."""
    if len(data.symbols) > LONGEST_WHOLE:
        data = Observations(data.public[:PART], data.system)
    priors, harmless = _priors(data)
    families, best = {}, -np.inf
    hints: list[Peak] = []
    for name, fault in FAULTS.items():
        integrand, sample = _search(data, fault, priors, hints, best, rng)
        if sample:
            families[name] = integrand, sample
            if sample.log_evidence > best:
                hints, best = _hints(sample), sample.log_evidence
    if not families:
        return None

    def shares() -> dict[str, float]:
        logs = [np.log(FAULTS[name].share) + s.log_evidence for name, (_, s) in families.items()]
        return dict(zip(families, normalised(np.array(logs)).tolist(), strict=True))

    for _ in range(2):
        for name, (_, sample) in families.items():
            if sample.ess < _ESS * shares()[name]:
                sample.settle(_ESS * shares()[name], 8, rng)
    return _combine(data, families, shares(), priors, harmless, rng)


def _combine(
    data: Observations,
    families: dict[str, tuple[Integrand, Sample]],
    shares: dict[str, float],
    priors: dict[str, Prior],
    harmless: float,
    rng: np.random.Generator,
) -> Robust:
    explanations, sizes = dict.fromkeys(["none", *FAULTS], 0.0) | shares, {}
    thetas, weights, drawn = [], [], []
    counts = rng.multinomial(_DRAWS, list(shares.values()))
    for (name, (integrand, sample)), count in zip(families.items(), counts, strict=True):
        system, vectors, own = integrand.system, integrand.vectors(sample.xs), sample.weights
        thetas.append(vectors[:, : len(data.names)])
        weights.append(own * shares[name])
        if count:
            chosen = rng.choice(vectors, count, p=own)
            y0 = draw_initial(system, data.symbols, chosen, rng, 1 + count // 20)
            drawn.append(np.column_stack([chosen[:, : len(data.names)], y0]))
        size = vectors[:, system.names.index(FAULTS[name].parameter)]
        if name == "dynamic-noise":
            explanations["none"] = shares[name] * float(own[size < harmless].sum())
            own = own * (size >= harmless)
            explanations[name] = shares[name] * float(own.sum())
        if own.sum() > 0:
            sizes[name] = describe_weighted(size, own / own.sum())

    everything, pooled = np.vstack(thetas), np.concatenate(weights)
    entries = {
        name: describe_weighted(everything[:, k], pooled) for k, name in enumerate(data.names)
    }
    draws = dict(zip([*data.names, data.initial], rng.permutation(np.vstack(drawn)).T, strict=True))
    if data.system.y0 is None:
        entries[data.initial] = describe_draws(draws[data.initial], True)
        entries[data.initial]["ess"] = entries[data.names[0]]["ess"]
        split_branches(data, draws, entries[data.initial], [None] * 100)
    prior = FAULTS["dynamic-noise"].share * priors["sigma"].cdf(harmless)
    none = min(max(explanations["none"], 1e-300), 1 - 1e-12)
    against = float(min((1 - none) / none * prior / (1 - prior), 1e300))
    report = {"parameters": entries, "explanations": explanations, "sizes": sizes}
    report |= {"evidence_against_perfect": against, "n": len(data.symbols)}
    return Robust(report, draws, _notices(data, report, draws))


def _notices(data: Observations, report: dict[str, Any], draws: dict[str, Floats]) -> list[Notice]:
    notices, against, first = [], report["evidence_against_perfect"], data.names[0]
    if against > STRONG_EVIDENCE:
        name = max(report["sizes"], key=report["explanations"].get)
        fault, size = FAULTS[name], report["sizes"][name]
        odds = f"{against:,.0f}" if against < 1e6 else "over a million"
        several = name == "threshold" and data.system.alphabet > 2
        message = (
            f"The evidence against perfect symbols is {odds} to 1, so quote the answer that allows "
            f"for faults. The likeliest is {fault.phrase} "
            f"{size['median']:.2g} ({size['lower']:.2g} to {size['upper']:.2g}); to fit it, use "
            f"{'--cuts with each cut moved by that much' if several else fault.cure}."
        )
        notices.append(Notice(code="imperfect-data", message=message))
    if (ess := report["parameters"][first]["ess"]) < _ESS / 4:
        message = (
            f"The answer that allows for faults rests on an ESS of only {ess:.0f}, so its interval "
            "is rough. Fit the likeliest fault by its own flag."
        )
        notices.append(Notice(code="not-converged", message=message))
    return notices + peak_notices(f"{first}, allowing for faults,", draws[first])
