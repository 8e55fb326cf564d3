"""Finding every peak of a posterior whose orbits are integrated out.

The first unknown, which is θ, has the narrow peaks, and they move and sharpen as the noise falls.
So its whole range is scanned at each of some settings of the other unknowns, the *rungs*, from the
noisiest down, with each scan's peaks as hints for the next. Each peak then seeds an importance
sample. Where the others are sharp too, as a cut or a gain is, the search begins with σ raised, and
anneals it.
"""

from typing import NamedTuple

import numpy as np

from pmsym._common.notices import Notice
from pmsym._common.typing import Floats
from pmsym.samplers.marginal.importance import Density, Sample, from_logits, normalised, to_logits
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.marginal.scans import MODE_DEPTH, enclose, explore, panel_masses, separate_peaks

#: With at most this many unknowns, the rungs lie close enough to miss no peak.
MOST_SCANNED = 3
#: While σ is raised, or the other unknowns are only guessed, a peak this far down may yet win.
_HOPEFUL = 40.0
#: Above this flip rate the filter is slow and the peaks are wide, so the first `HEAD` data say
#: where to look.
_MANY_FLIPS, HEAD = 0.01, 150

UNSURE_OF_PEAKS = Notice(
    code="peaks-uncertain",
    message="The search cannot tell whether it has found every peak of the posterior, and R-hat "
    "would not show one that it missed. Fix some of the unknowns, or narrow their priors, and "
    "see whether the answer holds.",
)


class Peak(NamedTuple):
    """A peak along the first unknown: a point on it, its sd there, and its log mass."""

    x: Floats
    sd: float
    log_mass: float


class Search(NamedTuple):
    """A sample of all the peaks found, and whether the search can vouch that there are no more."""

    sample: Sample
    certain: bool


def design(size: int) -> Floats:
    """Give the rungs as quantiles of the prior, evenly spread in each unknown but the first."""
    count = {1: 1, 2: 8, 3: 12}.get(size, 6 * size)
    # The powers of this root step round the cube more evenly than any other numbers.
    root = max(np.roots([1, *[0] * (size - 2), -1, -1]).real) if size > 2 else 2.0
    lattice = (0.5 + np.outer(np.arange(count), root ** -np.arange(size - 1.0))) % 1
    rungs = np.full((count, size), 0.5)
    rungs[:, 1:] = (lattice.argsort(axis=0).argsort(axis=0) + 0.5) / count
    return rungs


def scan(
    density: Density, x: Floats, hints: list[Peak], floor: float = 0.0, whole: bool = True
) -> tuple[Floats, Floats]:
    """Explore the first unknown near the hints and over its `whole` range, the rest at `x`."""

    def along(values: Floats) -> Floats:
        return density.at(np.column_stack([values, np.tile(x[1:], (len(values), 1))]), floor)

    ends, whole = density.box[:, 0], whole or not hints
    nodes = [peak.x[0] + peak.sd * np.array([-4, -1.5, -0.5, 0.3, 1, 3]) for peak in hints]
    inside = np.clip(np.linspace(0, 1, 33), 1e-9, 1 - 1e-9)
    nodes += [ends[0] + inside * np.ptp(ends), x[:1]] * whole
    start = np.unique(np.clip(np.concatenate(nodes), *ends))
    if whole:
        return explore(along, start, 90, 0.02, 3)
    start, heights = enclose(along, start, ends)
    return explore(along, start, 20, 0.2, 0, heights)


def peaks_of(x: Floats, nodes: Floats, heights: Floats) -> list[Peak]:
    """Give a scan's peaks, the heaviest first."""
    if not np.isfinite(heights).any() or len(nodes) < 2:
        return []
    tops = sorted(separate_peaks(heights, _HOPEFUL, 4.0))
    valleys = [a + int(heights[a:b].argmin()) for a, b in zip(tops, tops[1:], strict=False)]
    masses, middles, peaks = panel_masses(nodes, heights), (nodes[:-1] + nodes[1:]) / 2, []
    for first, last in zip([0, *valleys], [*valleys, len(masses)], strict=True):
        shares, own = normalised(masses[first:last]), middles[first:last]
        variances = (own - shares @ own) ** 2 + np.diff(nodes)[first:last] ** 2 / 12
        log_mass = float(np.logaddexp.reduce(masses[first:last]))
        peaks.append(
            Peak(np.append(shares @ own, x[1:]), float(shares @ variances) ** 0.5, log_mass)
        )
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def _floors(density: Density, x: Floats) -> list[float]:
    """Give the levels to which σ is raised in turn, in units of the map's scale."""
    maps = [factor.map for factor in density.factors]
    highest, least = max(0.25 * map.noisiest / map.scale for map in maps), _noise(density, x)
    return [floor for floor in highest * 0.25 ** np.arange(16) if floor > max(least, 1e-10)]


def _noise(density: Density, x: Floats) -> float:
    pairs = zip(density.factors, density.link(x)[1], strict=True)
    return min(factor.point(parameters).sigma / factor.map.scale for factor, parameters in pairs)


def scan_line(density: Density, x: Floats, rugged: bool) -> tuple[Floats, Floats]:
    """Put nodes on every peak of a single unknown."""
    hints = [] if rugged else peaks_of(x, *(found := scan(density, x, [])))
    if hints:
        return found
    for level, floor in enumerate(_floors(density, x)):
        before, hints = hints, peaks_of(x, *scan(density, x, hints[:4], floor, level < 3)) or hints
        if before and hints[0].sd > 0.7 * before[0].sd and floor < 0.01 * hints[0].sd:
            break
    return scan(density, x, hints[:4])


def scan_rungs(
    density: Density, rungs: Floats, floor: float, hints: list[Peak], every: int
) -> list[Peak]:
    """Give the peaks on all rungs. Every so many are scanned whole, and the last always."""
    found: list[Peak] = []
    rough, head, top = density.rough(), density.rough(HEAD), -np.inf
    many_flips = max(_MANY_FLIPS, min(density.flip_rate(x) for x in rungs))
    ordered = sorted(rungs, key=lambda x: (-_noise(density, x), density.flip_rate(x)))
    for k, x in enumerate(ordered):
        whole, near = every > 0 and (k % every == 0 or k == len(rungs) - 1), hints[:4]
        if density.flip_rate(x) > many_flips:
            near = hints[:2] + peaks_of(x, *scan(head, x, [], floor))[:4] if whole else near
            centres = np.array([[peak.x[0], *x[1:]] for peak in near])
            # Flips leave no cliff in θ, so a peak's centre tells whether it is worth a scan.
            heights = rough.at(centres, floor)
            near = [p for p, height in zip(near, heights, strict=True) if height > top - _HOPEFUL]
            if not near and len(centres):
                continue
            whole = False
        nodes, heights = scan(rough, x, near, floor, whole)
        peaks, top = peaks_of(x, nodes, heights), max(top, heights.max())
        found += peaks
        apart = [h for h in hints if all(abs(h.x[0] - p.x[0]) > 5 * (h.sd + p.sd) for p in peaks)]
        hints = peaks[:3] + apart
    return sorted(found, key=lambda peak: -peak.log_mass)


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
        for basin in basins:
            if any(abs(peak.x[0] - other.x[0]) < 3 * (peak.sd + other.sd) for other in basin):
                basin.append(peak)
                break
        else:
            basins.append([peak])
    return basins


def _climb(samples: list[Sample], rng: np.random.Generator) -> None:
    """Adapt each sample until it settles, or climbs too slowly ever to catch up with the best."""
    best = -np.inf
    for sample in samples:
        for _ in range(8):
            before = sample.log_evidence
            settled = sample.settle(10 * sample.density.size, 5, rng)
            if settled or not 4 * sample.log_evidence - 3 * before > best - _HOPEFUL:
                break
        best = max(best, sample.log_evidence)


def _covers(sample: Sample, z: Floats) -> bool:
    return bool(sample.mixture.distances(z[None]).min() < 4 * len(z) + 6)


def _anneal(
    density: Density, seeds: list[Mixture], floors: list[float], rng: np.random.Generator
) -> dict[Sample, int]:
    """Follow each seed down through the floors; give the peaks, and how many seeds led to each."""
    votes, floors = {Sample(density, seed): 1 for seed in seeds}, [*floors, 0.0]
    while floors and votes:
        floor = floors.pop(0)
        climbed = {Sample(density, sample.mixture, floor): n for sample, n in votes.items()}
        _climb(list(climbed), rng)
        ranked, votes = sorted(climbed, key=lambda sample: -sample.log_evidence), {}
        for sample in [s for s in ranked if s.log_evidence > ranked[0].log_evidence - _HOPEFUL]:
            top = sample.zs[sample.weights.argmax()]
            same = next((other for other in votes if _covers(other, top)), sample)
            votes[same] = votes.get(same, 0) + climbed[sample]
        if floor and votes:
            # Once the noise that was added no longer matters, the rest of the way is one step.
            some = rng.choice(len(ranked[0].zs), 12, p=ranked[0].weights)
            change = density(ranked[0].zs[some]) - ranked[0].heights[some]
            floors = [0.0] if np.mean(np.abs(change) < 1.5) > 0.7 else floors
    return votes


def _pool(samples: list[Sample]) -> Sample:
    best = max(sample.log_evidence for sample in samples)
    return Sample.join([sample for sample in samples if sample.log_evidence > best - MODE_DEPTH])


def weigh_peaks(
    density: Density, peaks: list[Peak], spreads: Floats, rng: np.random.Generator
) -> Sample | None:
    """Give a sample of peaks that are known to within `spreads`, in the logits."""
    seeds = [_seed(density, basin[:12], spreads) for basin in _basins(peaks)[:8]]
    return _pool(samples) if (samples := list(_anneal(density, seeds, [], rng))) else None


def find_peaks(
    density: Density,
    rungs: Floats,
    rng: np.random.Generator,
    starts: int = 0,
    hints: list[Peak] | None = None,
    every: int = 2,
    needed: float = -np.inf,
) -> Search | None:
    """Find and weigh the peaks; None if the density is zero wherever it was tried.

    Parameters
    ----------
    density, rungs, rng
        The rungs are points of the density's box.
    starts
        For a rugged density, how many of the best peaks are annealed apart; otherwise 0.
    hints, every
        Where peaks are expected, and how often a rung is scanned whole besides.
    needed
        The log mass that some rung must reach, for the peaks to be worth weighing.
    """
    box, size = density.box, density.size
    logits = to_logits(box, rungs)
    spreads = np.maximum(logits.std(axis=0), 0.1) * min(
        1.0, 2.5 * len(rungs) ** (-1 / max(size - 1, 1))
    )
    floors = _floors(density, min(rungs, key=lambda x: _noise(density, x))) if starts else []
    if size == 1:
        peaks, floors, starts = peaks_of(rungs[0], *scan_line(density, rungs[0], starts > 0)), [], 0
    else:
        peaks = scan_rungs(density, rungs, floors[0] if floors else 0.0, hints or [], every)
    if peaks and not starts and peaks[0].log_mass < needed:
        return None
    if not peaks:
        hopeless = starts or size == 1 or needed > -np.inf
        return None if hopeless else find_peaks(density, rungs, rng, 2)
    groups = [[peak] for peak in peaks[:starts]] or _basins(peaks)
    if starts > 1:
        groups += [
            basin[:1] for basin in _basins(peaks) if basin[0].log_mass < groups[-1][0].log_mass
        ]
    seeds = [_seed(density, group, spreads * (0.5 if starts else 1.0)) for group in groups[:8]]
    votes = _anneal(density, seeds, floors, rng)
    if not (samples := list(votes)):
        return None
    if starts > 1:
        # With the other unknowns now right, a peak may show that the rungs were too coarse for.
        best = samples[0].zs[samples[0].weights.argmax()]
        x, narrow = from_logits(box, best), np.cov(samples[0].zs.T, aweights=samples[0].weights)
        for peak in peaks_of(x, *scan(density, x, []))[:4]:
            if not any(_covers(sample, to_logits(box, peak.x)) for sample in samples):
                seed = _seed(density, [peak], 2 * np.sqrt(np.diag(narrow)) + 1e-9)
                samples += _anneal(density, [seed], [], rng)
    confirmed = next(iter(votes.values())) > 1
    return Search(_pool(samples), size <= MOST_SCANNED or confirmed or not starts)
