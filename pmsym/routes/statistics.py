"""The posterior summaries of a known map's parameters and first state, from a trace."""

import numpy as np
from scipy.spatial import KDTree

from pmsym._common import Floats, seeded_map
from pmsym._compat.traces import Groups
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import KEYS, QUANTILES, Summary, describe_draws, scalars
from pmsym.likelihood.quadrature import Quadrature
from pmsym.routes.observations import Observations


def draws_of(observed: Observations, groups: Groups) -> dict[str, Floats]:
    """The draws of each reported variable, shape (chains, draws)."""
    names = [*observed.names, observed.initial, *observed.system.names]
    posterior = groups["posterior"]
    return scalars(posterior, [name for name in names if name in posterior])


def describe(
    observed: Observations, draws: dict[str, Floats], quadrature: Quadrature | None, with_mode: bool
) -> dict[str, Summary]:
    """Each variable's summary. With a quadrature, θ's figures have no Monte Carlo error."""
    summaries = {name: describe_draws(x, quadrature is not None) for name, x in draws.items()}
    theta = summaries[observed.names[0]]
    if quadrature:
        figures = [*quadrature.moments(), *quadrature.quantile(QUANTILES).tolist()]
        theta.update(zip(KEYS[1:6], figures, strict=True))
    modes: dict[int, float] = {}
    if with_mode and observed.exact:
        theta["mode"] = observed.exact.mode()
        sets = observed.likelihood.initial_sets(np.array([theta["mode"]]))[0]
        modes = {k: float(a + b) / 2 for k, (a, b, size) in enumerate(sets) if size > -np.inf}
    if observed.initial in summaries:
        split_branches(observed, draws, summaries[observed.initial], modes)
    return summaries


def draw_initial(fitted: Fitted, rng: np.random.Generator, most: int = 200) -> Floats:
    """Draw y_0 for each draw, shape (S,).

    The filter runs for at most `most` of the draws, and each other draw uses the nearest of those.
    """
    # y_0 follows θ much more closely than it does any noise.
    weights = [5.0 if name in fitted.dynamics.parameters else 1.0 for name in fitted.draws]
    vectors = np.column_stack(list(fitted.draws.values()))
    scaled = (vectors - vectors.mean(axis=0)) / (vectors.std(axis=0) + 1e-300) * weights
    chosen = rng.permutation(len(fitted))[:most]
    nearest = chosen[KDTree(scaled[chosen]).query(scaled)[1]]
    counts, used = np.bincount(nearest), np.unique(nearest).tolist()
    drawn = seeded_map(
        lambda k, draw_rng: fitted.take([k]).states(range(1), draw_rng, counts[k]), used, rng
    )
    y0 = np.empty(len(fitted))
    y0[np.argsort(nearest, stable=True)] = np.concatenate(drawn)[:, 0]
    return y0


def split_branches(
    observed: Observations, draws: dict[str, Floats], summary: Summary, modes: dict[int, float]
) -> None:
    """Summarise y_0 on each branch, in place: a mean across them would lie where y_0 cannot."""
    y0, map = draws[observed.initial].ravel(), observed.map
    thetas = np.column_stack([draws[name].ravel() for name in observed.names])
    turning_points = [map.turning_points_at(theta) for theta in thetas]
    branches = np.sum(map.to_working(y0)[:, None] >= np.array(turning_points), axis=1)
    occupied = np.unique(branches)
    if len(occupied) == 1:
        summary["mode"] = modes.get(occupied[0])
        return
    summary.update(dict.fromkeys(KEYS[:6]))
    summary["branches"] = []
    for branch in occupied:
        probability = float(np.mean(branches == branch))
        branch_summary = describe_draws(y0[branches == branch], True)
        branch_summary.update(
            mode=modes.get(branch), ess=summary["ess"] * probability, r_hat=summary["r_hat"]
        )
        summary["branches"].append(
            {"branch": int(branch), "probability": probability, **branch_summary}
        )
