"""The search for every mode of a posterior, which R-hat could not tell that a chain had missed.

Scans of θ at some design points find its peaks (`design`). With one unknown a quadrature then
weighs them, and with several each seeds an importance sample. Where the other unknowns are sharp
too, as a cut or a gain is, the search begins with σ raised, and anneals it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Floats, Notice, counted
from pmsym.likelihood.quadrature import Quadrature
from pmsym.samplers.marginal.density import Density, from_logits, to_logits
from pmsym.samplers.marginal.design import latin_design, scan_design, scan_line
from pmsym.samplers.marginal.importance import Sample, normalised
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.marginal.scans import HOPEFUL_DEPTH, MODE_DEPTH, Peak, scan

#: With at most this many unknowns, the design points lie close enough to miss no peak.
MOST_SCANNED = 3
#: The most importance samples that are seeded, and the most peaks in the seed of one.
_MOST_SEEDS, _MOST_PEAKS = 8, 12
#: The most rounds in which the pooled sample grows.
_ROUNDS = 20
#: Data seldom favour a wrong σ over the right one by this much, in the log evidence. An
#: annealing that falls so far is done again, at most so many times.
_TELLING_FALL, _RETRIES = 4.0, 2

UNSURE_OF_PEAKS = Notice(
    code="peaks-uncertain",
    message="The search cannot tell whether it has found every peak of the posterior, and R-hat "
    "would not show one that it missed. Fix some of the unknowns, or narrow their priors, and "
    "see whether the answer holds.",
)


@dataclass(frozen=True)
class Plan:
    """What a search may take for granted, and how far it goes."""

    #: The effective size to which the sample is grown; 0 leaves it as it was found.
    ess: float = 0.0
    #: The design points, as quantiles of the prior; by default a Latin hypercube.
    design: Floats | None = None
    #: Where peaks are expected.
    hints: list[Peak] = field(default_factory=list)
    #: How often a design point is scanned whole, and not only near the hints; 0 for never.
    whole_every: int = 2
    #: For a multimodal density, how many of the best peaks are annealed apart.
    annealed: int = 4
    #: Annealing stops at one in so many levels.
    cooling: int = 1
    #: What some peak must reach, for any to be worth weighing.
    least_log_mass: float = -np.inf


class Modes(NamedTuple):
    """A weighted sample of all the modes that were found.

    It has `settled` if it reached the plan's ESS, and is `complete` if the search can vouch that
    there are no more modes.
    """

    sample: Sample
    settled: bool
    complete: bool

    @property
    def notices(self) -> list[Notice]:
        """The warning that is due, if any."""
        return [] if self.settled and self.complete else [UNSURE_OF_PEAKS]


def tabulate(density: Density, hints: Sequence[Peak] = (), ends: Any = None) -> Quadrature | None:
    """Give the posterior of a single unknown, or None if it is zero wherever it was tried.

    With `ends`, the box is stretched to those, and the integral with it.
    """
    box, line = density.box[:, 0], scan_line(density, hints)
    ends = box if ends is None else ends
    if not np.isfinite(line.log_densities).any():
        return None

    def log_density(values: Floats) -> Floats:
        return density.at(np.interp(values, ends, box)[:, None])

    start = np.interp(line.nodes, box, ends), line.log_densities
    return Quadrature(log_density, ends[0], ends[1], tolerance=3e-3, scan=start)


def find_modes(density: Density, plan: Plan, rng: np.random.Generator) -> Modes | None:
    """Find and weigh the modes; None if there are none that the plan takes to be worth it."""
    points = density.points(latin_design(density.size) if plan.design is None else plan.design)
    annealed = plan.annealed if density.size > 1 and density.is_multimodal(points) else 0
    seeds, levels = _seeds(density, plan, points, annealed)
    if not (seeds or annealed) and density.size > 1 and plan.least_log_mass == -np.inf:
        # The density is zero at every design point, and more noise may show where it is not.
        seeds, levels = _seeds(density, plan, points, annealed := 2)
    votes, highest = _anneal(density, seeds, levels, rng)
    for _ in range(_RETRIES):
        # Either the data are noisier than is assumed, or a ridge split and the wrong part was kept.
        if votes and next(iter(votes)).log_evidence < highest - _TELLING_FALL:
            votes = _distinct(votes | _anneal(density, seeds, levels, rng)[0])
    if not votes:
        return None
    samples = list(votes)
    samples += _overlooked(density, samples, rng) if annealed else []
    best = max(sample.log_evidence for sample in samples)
    pooled = Sample.join([s for s in samples if s.log_evidence > best - MODE_DEPTH])
    complete = density.size <= MOST_SCANNED or not annealed or votes[samples[0]] > 1
    return Modes(pooled, not plan.ess or pooled.settle(plan.ess, _ROUNDS, rng), complete)


def _seeds(
    density: Density, plan: Plan, points: Floats, annealed: int
) -> tuple[list[Mixture], list[float]]:
    """Scan the design; give a first proposal for each basin, and the levels to anneal it by."""
    levels = density.levels(min(points, key=density.noise)) if annealed else []
    levels = levels[plan.cooling - 1 :: plan.cooling]
    # A seed reaches to the neighbouring design points.
    spreads = np.maximum(to_logits(density.box, points).std(axis=0), 0.1)
    spreads *= min(1.0, 2.5 * len(points) ** (-1 / max(density.size - 1, 1)))
    if density.size == 1:
        peaks = scan_line(density).peaks(points[0])
    else:
        peaks = scan_design(density, points, max(levels, default=0.0), plan.hints, plan.whole_every)
    if not peaks or peaks[0].log_mass < plan.least_log_mass:
        return [], levels
    groups = basins = _basins(peaks)
    if annealed:
        groups, spreads = [[peak] for peak in peaks[:annealed]], spreads / 2
        groups += [basin[:1] for basin in basins if basin[0].log_mass < groups[-1][0].log_mass]
    return [_seed(density, group[:_MOST_PEAKS], spreads) for group in groups[:_MOST_SEEDS]], levels


def _seed(density: Density, peaks: list[Peak], spreads: Floats) -> Mixture:
    """Give a mixture with a component on each peak, as wide as `spreads` in the other unknowns."""
    box, xs = density.box, np.array([peak.x for peak in peaks])
    shares = (xs[:, 0] - box[0, 0]) * (box[1, 0] - xs[:, 0]) / np.ptp(box[:, 0])
    sds = np.tile(spreads, (len(peaks), 1))
    sds[:, 0] = np.minimum(np.array([peak.sd for peak in peaks]) / (shares + 1e-300), 2.0)
    weights = normalised(0.5 * np.array([peak.log_mass for peak in peaks])) + 0.01
    return Mixture(weights / weights.sum(), to_logits(box, xs), sds[:, None] * np.eye(xs.shape[1]))


def _basins(peaks: list[Peak]) -> list[list[Peak]]:
    """Group the peaks that overlap in the first unknown, and leave out the hopeless."""
    basins: list[list[Peak]] = []
    for peak in [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - 2 * MODE_DEPTH]:
        if own := next((b for b in basins if any(peak.overlaps(p, 3) for p in b)), None):
            own.append(peak)
        else:
            basins.append([peak])
    return basins


def _climb(samples: list[Sample], rng: np.random.Generator) -> None:
    """Adapt each sample until it settles, or climbs too slowly ever to catch up with the best."""
    best = -np.inf
    for sample in samples:
        for _ in range(8):
            before = sample.log_evidence
            settled = sample.settle(ess=10 * sample.density.size, rounds=5, rng=rng)
            if settled or not 4 * sample.log_evidence - 3 * before > best - HOPEFUL_DEPTH:
                break
        best = max(best, sample.log_evidence)


def _distinct(climbed: dict[Sample, int]) -> dict[Sample, int]:
    """Give the hopeful modes, the best first, each with the votes of all the samples on it."""
    ranked = sorted(climbed, key=lambda sample: -sample.log_evidence)
    votes: dict[Sample, int] = {}
    for sample in [s for s in ranked if s.log_evidence > ranked[0].log_evidence - HOPEFUL_DEPTH]:
        same = next((other for other in votes if other.covers(sample.best)), sample)
        votes[same] = votes.get(same, 0) + climbed[sample]
    return votes


def _anneal(
    density: Density, seeds: list[Mixture], levels: list[float], rng: np.random.Generator
) -> tuple[dict[Sample, int], float]:
    """Follow each seed down through the levels.

    Gives the modes, with how many seeds led to each, and the highest log evidence on the way.
    """
    votes, highest, warm = {Sample(density, seed): 1 for seed in seeds}, -np.inf, True
    for level in counted([*levels, 0.0], "annealing") if levels else [0.0]:
        if not votes or (level and not warm):
            continue
        climbed = {Sample(density, sample.mixture, level): n for sample, n in votes.items()}
        _climb(list(climbed), rng)
        votes = _distinct(climbed)
        if level and votes:
            best = next(iter(votes))
            highest = max(highest, best.log_evidence)
            # Once the noise that was added no longer matters, the rest of the way is one step.
            some = rng.choice(len(best.zs), 12, p=best.weights)
            change = density(best.zs[some]) - best.log_densities[some]
            warm = bool(np.mean(np.abs(change) < 1.5) <= 0.7)
    return votes, highest


def _overlooked(density: Density, samples: list[Sample], rng: np.random.Generator) -> list[Sample]:
    """Give any mode that shows only now that the other unknowns are right."""
    best, found = samples[0], list(samples)
    x, spreads = from_logits(density.box, best.best), np.cov(best.zs.T, aweights=best.weights)
    for peak in scan(density, x).peaks(x)[:4]:
        if not any(sample.covers(to_logits(density.box, peak.x)) for sample in found):
            seed = _seed(density, [peak], 2 * np.sqrt(np.diag(spreads)) + 1e-9)
            found += _anneal(density, [seed], [], rng)[0]
    return found[len(samples) :]
