"""The grid route: noise and faulty symbols, with the orbit summed out."""

import numpy as np

from pmsym._checks import DEFAULT_GRID_SIGMA
from pmsym._notices import Notice
from pmsym._parallel import thread_map
from pmsym._typing import Floats
from pmsym.files.arrays import public_symbols
from pmsym.likelihood import marginal_sigma
from pmsym.likelihood.grid import GridLikelihood
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes.base import Posterior, Request, Route
from pmsym.pipeline.sampling import MODEL_LOCK, Effort, sample_on
from pmsym.pipeline.statistics import Entry
from pmsym.readings.base import is_auto
from pmsym.results.traces import Groups, independent_groups

#: The log-uniform prior of sigma="auto", for a map of unit scale.
AUTO_SIGMA = (DEFAULT_GRID_SIGMA, 0.2)
#: The Beta prior of flip_rate="auto".
AUTO_FLIPS = (1.0, 9.0)
#: y_0 is drawn at this many of the posterior's points, and each draw borrows from the nearest.
_REPRESENTATIVES = 200


class GridRoute(Route):
    """Serves a one-dimensional map with unknown noise, or with wrong or missing symbols."""

    name = "grid"
    exact = None

    def __init__(self, data: Observations, request: Request) -> None:
        super().__init__(data, request)
        self.likelihood, self.sigma = GridLikelihood(data.system, data.symbols), request.sigma
        if not is_auto(self.sigma):
            self.sigma = marginal_sigma(data.system, data.symbols, self.sigma)
        self.settings = {"sigma": self.sigma, **data.system.reading.parameters}
        self.costly = any(map(is_auto, self.settings.values()))
        self._refuse_long()
        self._refuse_epsilon()
        if data.system.clip:
            raise ValueError(
                "clip applies to a sampled orbit, and this fit has none. Leave it out."
            )

    def fit(
        self, effort: Effort, staging: np.random.Generator, rng: np.random.Generator
    ) -> Posterior:
        data, system, quadrature = self.data, self.data.system, None
        if data.scalar and not self.costly:
            quadrature = Quadrature(
                lambda thetas: self.likelihood([system.at([t], self.sigma) for t in thetas]),
                *data.map.parameters[data.names[0]],
                tolerance=5e-3,
                edges=False,
            )
            draws = {data.names[0]: quadrature.quantile(rng.random(effort.chains * effort.draws))}
            groups = independent_groups(draws, effort.chains, data.symbols)
        else:
            groups = self._sample(effort, rng)
        posterior = groups["posterior"]
        columns = [
            posterior[n].values if n in posterior else self.settings[n] for n in system.names
        ]
        points = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
        y0 = _draw_initial(self.likelihood, points, rng).reshape(np.shape(columns[0]))
        posterior[data.initial] = ("chain", "draw"), y0
        notes, wrong = (
            [f"Missing symbols, integrated out: {data.missing:,}."] * (data.missing > 0),
            None,
        )
        if system.reading.faulty:
            chosen = [system.split(point) for point in rng.choice(points, 8)]
            wrong = np.mean(thread_map(self.likelihood.wrong_probabilities, chosen), 0)
            notes.append(_wrong_note(wrong))
        return Posterior(groups, quadrature, notes=notes, wrong_probability=wrong)

    def _sample(self, effort: Effort, rng: np.random.Generator) -> Groups:
        import pymc as pm

        from pmsym.model import Itinerary

        data, given = self.data, dict(self.settings)
        watched = [*data.names, *(name for name in given if is_auto(given[name]))]
        with MODEL_LOCK, pm.Model() as model:
            thetas = [pm.Uniform(name, *ends) for name, ends in data.map.parameters.items()]
            if "sigma" in watched:
                log_sigma = pm.Uniform("log_sigma", *np.log(np.array(AUTO_SIGMA) * data.map.scale))
                given["sigma"] = pm.Deterministic("sigma", pm.math.exp(log_sigma))
            if "flip_rate" in watched:
                given["flip_rate"] = pm.Beta("flip_rate", *AUTO_FLIPS)
            symbols = public_symbols(data.symbols)
            Itinerary("symbols", thetas, observed=symbols, **given, **data.model_options())
            kept = list(dict.fromkeys([*watched, *(rv.name for rv in model.free_RVs)]))
            return sample_on(model, watched, kept, effort, rng)

    def check(self, entries: dict[str, Entry]) -> list[Notice]:
        """Warn if an inferred σ reaches the least that its prior allows."""
        floor = AUTO_SIGMA[0] * self.data.map.scale
        message = (
            f"sigma reaches down to {floor:g}, the least that is inferred, so its interval is only "
            "an upper limit. The data may have no noise: try leaving sigma out."
        )
        reached = "sigma" in entries and entries["sigma"]["lower"] < 1.1 * floor
        return [Notice(code="sigma-at-floor", message=message)] if reached else []


def _wrong_note(wrong: Floats) -> str:
    likely = (np.flatnonzero(wrong > 0.5) + 1).tolist()
    listed = (", ".join(map(str, likely[:20])) or "none") + ", and more" * (len(likely) > 20)
    return (
        f"About {wrong.sum():.0f} symbols are wrong. Those more likely wrong than right, counted "
        f"from 1: {listed}."
    )


def _draw_initial(likelihood: GridLikelihood, points: Floats, rng: np.random.Generator) -> Floats:
    from scipy.spatial import KDTree

    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-9)
    chosen = rng.permutation(len(points))[:_REPRESENTATIVES]
    nearest = chosen[KDTree(scaled[chosen]).query(scaled)[1]]
    y0, used = np.empty(len(points)), np.unique(nearest)

    def fill(job: tuple[int, np.random.Generator]) -> None:
        members = nearest == job[0]
        y0[members] = likelihood.draw_initial(
            likelihood.system.split(points[job[0]]), int(members.sum()), job[1]
        )

    thread_map(fill, list(zip(used, rng.spawn(len(used)), strict=True)))
    return y0
