"""The search for every mode of a posterior, since R-hat cannot show one that all chains missed.

Scans of θ at some design points find its peaks (`design`). With one unknown a quadrature then
weighs them. With several, each peak seeds an adaptive importance sample. Where the other unknowns
are sharp too, as a cut or a gain is, the search begins with σ raised, and anneals it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Floats, Notice, counted
from pmsym.likelihood.quadrature import Quadrature
from pmsym.samplers.marginal.density import Density, from_logits, to_logits
from pmsym.samplers.marginal.design import latin_design, scan_design, scan_single_unknown
from pmsym.samplers.marginal.importance import Sample, normalised
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.marginal.scans import CANDIDATE_DEPTH, MODE_DEPTH, Peak, scan

#: With at most this many unknowns, the design points lie close enough to miss no peak.
MOST_SCANNED = 3
#: The most importance samples that are seeded.
_MOST_SEEDS = 8
#: The most peaks in the first proposal of one sample.
_MOST_PEAKS = 12
#: The most rounds in which the pooled sample grows.
_MOST_ROUNDS = 20
#: Data seldom favour a wrong σ over the right one by this much, in the log evidence. So an
#: annealing in which the evidence falls so far is repeated, at most `_MOST_RETRIES` times.
_SUSPECT_FALL = 4.0
_MOST_RETRIES = 2

PEAKS_UNCERTAIN = Notice(
    code="peaks-uncertain",
    message="The search cannot tell whether it has found every peak of the posterior, and R-hat "
    "would not show one that it missed. Fix some of the unknowns, or narrow their priors, and "
    "see whether the answer holds.",
)

#: A sample of each mode, the heaviest first, with the number of seeds that led to that mode.
SeedCounts = dict[Sample, int]


@dataclass(frozen=True)
class Plan:
    """The settings of a search."""

    #: The effective sample size to which the pooled sample is grown; with 0 it is not grown.
    ess: float = 0.0
    #: The design points, as prior quantiles of shape (count, d); by default a Latin hypercube.
    design: Floats | None = None
    #: Where peaks are expected.
    hints: list[Peak] = field(default_factory=list)
    #: One design point in so many is scanned whole, and not only near the hints; 0 for none.
    whole_every: int = 2
    #: For a multimodal density, how many of the heaviest peaks are annealed separately.
    annealed: int = 4
    #: Annealing visits one in so many of the density's levels.
    cooling: int = 1
    #: The search gives up unless some peak has this log mass.
    least_log_mass: float = -np.inf


class Modes(NamedTuple):
    """The result of a search."""

    #: An importance sample of all the modes that were found.
    sample: Sample
    #: Whether the sample reached the plan's effective size.
    settled: bool
    #: Whether the search was thorough enough to vouch that there are no more modes.
    complete: bool

    @property
    def notices(self) -> list[Notice]:
        """The warning that is due, if any."""
        return [] if self.settled and self.complete else [PEAKS_UNCERTAIN]


def tabulate(density: Density, hints: Sequence[Peak] = (), ends: Any = None) -> Quadrature | None:
    """Adaptive quadrature of a density of one unknown; None if it is zero wherever it was tried.

    With `ends`, the box is stretched linearly to those, and the integral with it.
    """
    box = density.box[:, 0]
    profile = scan_single_unknown(density, hints)
    ends = box if ends is None else ends
    if not np.isfinite(profile.log_densities).any():
        return None

    def log_density(values: Floats) -> Floats:
        return density.at(np.interp(values, ends, box)[:, None])

    start = np.interp(profile.nodes, box, ends), profile.log_densities
    return Quadrature(log_density, ends[0], ends[1], tolerance=3e-3, scan=start)


def find_modes(density: Density, plan: Plan, rng: np.random.Generator) -> Modes | None:
    """Find and weigh the modes; None if there is none, or none with the plan's least mass."""
    points = density.points(latin_design(density.size) if plan.design is None else plan.design)
    annealed = plan.annealed if density.size > 1 and density.is_multimodal(points) else 0
    seeds, levels = _seeds(density, plan, points, annealed)
    if not (seeds or annealed) and density.size > 1 and plan.least_log_mass == -np.inf:
        # The density is zero at every design point, and more noise may show where it is not.
        annealed = 2
        seeds, levels = _seeds(density, plan, points, annealed)

    modes, highest_log_evidence = _anneal(density, seeds, levels, rng)
    for _ in range(_MOST_RETRIES):
        # Either the data are noisier than is assumed, or a ridge split and the wrong part was kept.
        if modes and next(iter(modes)).log_evidence < highest_log_evidence - _SUSPECT_FALL:
            modes = _merge_duplicates(modes | _anneal(density, seeds, levels, rng)[0])
    if not modes:
        return None

    samples = list(modes)
    if annealed:
        samples += _overlooked_modes(density, samples, rng)
    best = max(sample.log_evidence for sample in samples)
    pooled = Sample.join([s for s in samples if s.log_evidence > best - MODE_DEPTH])
    settled = not plan.ess or pooled.settle(plan.ess, _MOST_ROUNDS, rng)
    complete = density.size <= MOST_SCANNED or not annealed or modes[samples[0]] > 1
    return Modes(pooled, settled, complete)


def _seeds(
    density: Density, plan: Plan, points: Floats, annealed: int
) -> tuple[list[Mixture], list[float]]:
    """Scan the design. Returns a first proposal for each basin, and the annealing schedule."""
    levels = density.levels(min(points, key=density.noise)) if annealed else []
    levels = levels[plan.cooling - 1 :: plan.cooling]
    # A seed is wide enough to reach the neighbouring design points.
    scales = np.maximum(to_logits(density.box, points).std(axis=0), 0.1)
    scales *= min(1.0, 2.5 * len(points) ** (-1 / max(density.size - 1, 1)))
    if density.size == 1:
        peaks = scan_single_unknown(density).peaks(points[0])
    else:
        peaks = scan_design(density, points, max(levels, default=0.0), plan.hints, plan.whole_every)
    if not peaks or peaks[0].log_mass < plan.least_log_mass:
        return [], levels
    groups = basins = _basins(peaks)
    if annealed:
        # Each of the heaviest peaks is a seed, and so is the top of each lighter basin.
        scales = scales / 2
        groups = [[peak] for peak in peaks[:annealed]]
        groups += [basin[:1] for basin in basins if basin[0].log_mass < groups[-1][0].log_mass]
    return [_seed(density, group[:_MOST_PEAKS], scales) for group in groups[:_MOST_SEEDS]], levels


def _seed(density: Density, peaks: list[Peak], scales: Floats) -> Mixture:
    """A mixture with a component on each peak. `scales`, in logits, serve the other unknowns."""
    box = density.box
    xs = np.array([peak.x for peak in peaks])
    # The delta method takes each peak's sd in θ to the logit scale.
    dx_dz = (xs[:, 0] - box[0, 0]) * (box[1, 0] - xs[:, 0]) / np.ptp(box[:, 0])
    sds = np.tile(scales, (len(peaks), 1))
    sds[:, 0] = np.minimum(np.array([peak.sd for peak in peaks]) / (dx_dz + 1e-300), 2.0)
    weights = normalised(0.5 * np.array([peak.log_mass for peak in peaks])) + 0.01
    return Mixture(weights / weights.sum(), to_logits(box, xs), sds[:, None] * np.eye(xs.shape[1]))


def _basins(peaks: list[Peak]) -> list[list[Peak]]:
    """Group the peaks that overlap in the first unknown, leaving out those of negligible mass."""
    basins: list[list[Peak]] = []
    for peak in peaks:
        if not peak.log_mass > peaks[0].log_mass - 2 * MODE_DEPTH:
            continue
        for basin in basins:
            if any(peak.overlaps(member, 3) for member in basin):
                basin.append(peak)
                break
        else:
            basins.append([peak])
    return basins


def _adapt(samples: list[Sample], rng: np.random.Generator) -> None:
    """Grow each sample until it settles, or its evidence rises too slowly to catch the best."""
    best = -np.inf
    for sample in samples:
        for _ in range(8):
            previous = sample.log_evidence
            settled = sample.settle(ess=10 * sample.density.size, rounds=5, rng=rng)
            # Where three more such gains would take the log evidence.
            extrapolated = 4 * sample.log_evidence - 3 * previous
            if settled or not extrapolated > best - CANDIDATE_DEPTH:
                break
        best = max(best, sample.log_evidence)


def _merge_duplicates(modes: SeedCounts) -> SeedCounts:
    """Keep the heaviest sample of each mode that could still win, and sum the seeds of the rest."""
    ranked = sorted(modes, key=lambda sample: -sample.log_evidence)
    merged: SeedCounts = {}
    for sample in ranked:
        if sample.log_evidence > ranked[0].log_evidence - CANDIDATE_DEPTH:
            kept = next((other for other in merged if other.covers(sample.heaviest)), sample)
            merged[kept] = merged.get(kept, 0) + modes[sample]
    return merged


def _anneal(
    density: Density, seeds: list[Mixture], levels: list[float], rng: np.random.Generator
) -> tuple[SeedCounts, float]:
    """Follow each seed down through the levels, with a new importance sample at each.

    Returns the modes at level 0, and the highest log evidence at any level above it.
    """
    modes = {Sample(density, seed): 1 for seed in seeds}
    highest_log_evidence = -np.inf
    noise_matters = True
    for level in counted([*levels, 0.0], "annealing") if levels else [0.0]:
        if not modes or (level and not noise_matters):
            continue
        modes = {Sample(density, sample.mixture, level): count for sample, count in modes.items()}
        _adapt(list(modes), rng)
        modes = _merge_duplicates(modes)
        if level and modes:
            best = next(iter(modes))
            highest_log_evidence = max(highest_log_evidence, best.log_evidence)
            # Once the noise that was added no longer matters, the rest of the way is one step.
            probes = rng.choice(len(best.zs), 12, p=best.weights)
            changes = density(best.zs[probes]) - best.log_densities[probes]
            noise_matters = bool(np.mean(np.abs(changes) < 1.5) <= 0.7)
    return modes, highest_log_evidence


def _overlooked_modes(
    density: Density, samples: list[Sample], rng: np.random.Generator
) -> list[Sample]:
    """Samples of any modes that a scan shows only now that the other unknowns are right."""
    best = samples[0]
    x = from_logits(density.box, best.heaviest)
    covariance = np.cov(best.zs.T, aweights=best.weights)
    overlooked: list[Sample] = []
    for peak in scan(density, x).peaks(x)[:4]:
        z = to_logits(density.box, peak.x)
        if not any(sample.covers(z) for sample in samples + overlooked):
            seed = _seed(density, [peak], 2 * np.sqrt(np.diag(covariance)) + 1e-9)
            overlooked += _anneal(density, [seed], [], rng)[0]
    return overlooked
