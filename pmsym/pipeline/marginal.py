"""The posterior with the orbit integrated out: exactly at σ = 0, and otherwise on the grid."""

from dataclasses import dataclass

import numpy as np

from pmsym._checks import DEFAULT_GRID_SIGMA
from pmsym._parallel import thread_map
from pmsym._typing import Floats
from pmsym.files.arrays import public_symbols
from pmsym.likelihood.grid import GridLikelihood
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.problem import Problem
from pmsym.pipeline.sampling import MODEL_LOCK, Effort, sample_on
from pmsym.results.traces import Groups, independent_groups

#: The log-uniform prior of sigma="auto", for a map of unit scale.
AUTO_SIGMA = (DEFAULT_GRID_SIGMA, 0.2)
#: The Beta prior of flip_rate="auto".
AUTO_FLIPS = (1.0, 9.0)
#: y_0 is drawn at this many of the posterior's points, and each draw borrows from the nearest.
_REPRESENTATIVES = 200


@dataclass(frozen=True)
class Posterior:
    """A trace; the quadrature behind it, if any; and the chance that each symbol is wrong."""

    groups: Groups
    quadrature: Quadrature | None
    wrong_probability: Floats | None = None


def exact_posterior(
    problem: Problem, keep_orbit: bool, effort: Effort, rng: np.random.Generator
) -> Posterior:
    """Draw independently from the noise-free posterior."""
    exact = problem.require_exact("sigma=0")
    thetas = exact.quantile(rng.random(effort.chains * effort.draws))
    y0 = problem.likelihood.draw_initial(thetas, rng)
    draws = {problem.names[0]: thetas, problem.initial: y0}
    if keep_orbit:
        draws[problem.map.state] = problem.likelihood.draw_orbits(thetas, y0)
    return Posterior(independent_groups(draws, effort.chains, problem.symbols), exact)


def grid_posterior(
    problem: Problem,
    sigma: float | None,
    flip_rate: float | None,
    effort: Effort,
    rng: np.random.Generator,
) -> Posterior:
    """Fit with noise and faulty symbols. A σ or a flip rate of None is inferred."""
    likelihood, quadrature = GridLikelihood(problem.system, problem.symbols), None
    if problem.scalar and sigma is not None and flip_rate is not None:
        quadrature = Quadrature(
            lambda theta: likelihood(np.column_stack(np.broadcast_arrays(theta, sigma, flip_rate))),
            *problem.map.parameters[problem.names[0]],
            tolerance=5e-3,
            edges=False,
        )
        draws = {problem.names[0]: quadrature.quantile(rng.random(effort.chains * effort.draws))}
        groups = independent_groups(draws, effort.chains, problem.symbols)
    else:
        groups = _sample(problem, sigma, flip_rate, effort, rng)

    posterior = groups["posterior"]
    columns = [posterior[name].values for name in problem.names] + [
        posterior[name].values if value is None else value
        for name, value in (("sigma", sigma), ("flip_rate", flip_rate))
    ]
    points = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
    y0 = _draw_initial(likelihood, points, rng).reshape(np.shape(columns[0]))
    posterior[problem.initial] = ("chain", "draw"), y0
    wrong = None
    if flip_rate != 0:
        wrong = np.mean(thread_map(likelihood.wrong_probabilities, list(rng.choice(points, 8))), 0)
    return Posterior(groups, quadrature, wrong)


def _sample(
    problem: Problem,
    sigma: float | None,
    flip_rate: float | None,
    effort: Effort,
    rng: np.random.Generator,
) -> Groups:
    import pymc as pm

    from pmsym.model import Itinerary

    with MODEL_LOCK, pm.Model() as model:
        thetas = [pm.Uniform(name, *ends) for name, ends in problem.map.parameters.items()]
        watched = list(problem.names)
        if sigma is None:
            log_sigma = pm.Uniform("log_sigma", *np.log(np.array(AUTO_SIGMA) * problem.map.scale))
            sigma = pm.Deterministic("sigma", pm.math.exp(log_sigma))
            watched.append("sigma")
        if flip_rate is None:
            flip_rate = pm.Beta("flip_rate", *AUTO_FLIPS)
            watched.append("flip_rate")
        symbols = public_symbols(problem.symbols)
        Itinerary("symbols", thetas, sigma, flip_rate, observed=symbols, **problem.model_options())
        kept = list(dict.fromkeys([*watched, *(rv.name for rv in model.free_RVs)]))
        return sample_on(model, watched, kept, effort, rng)


def _draw_initial(likelihood: GridLikelihood, points: Floats, rng: np.random.Generator) -> Floats:
    from scipy.spatial import KDTree

    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-9)
    chosen = rng.permutation(len(points))[:_REPRESENTATIVES]
    nearest = chosen[KDTree(scaled[chosen]).query(scaled)[1]]
    y0, used = np.empty(len(points)), np.unique(nearest)

    def fill(job: tuple[int, np.random.Generator]) -> None:
        members = nearest == job[0]
        y0[members] = likelihood.draw_initial(points[job[0]], int(members.sum()), job[1])

    thread_map(fill, list(zip(used, rng.spawn(len(used)), strict=True)))
    return y0
