"""Choosing the route to the posterior, and refusing what no route serves."""

from dataclasses import dataclass, field
from typing import Any, Literal

from pmsym._checks import FLOAT_SIGMA, flip_probability, noise_levels, resolvable_noise
from pmsym._notices import Notice
from pmsym.likelihood import marginal_sigma
from pmsym.likelihood.exact import require_first_order
from pmsym.pipeline.polish import default_sigma
from pmsym.pipeline.problem import Problem

#: Beyond this many symbols the default is the exact route.
LONG = 10_000
#: The most symbols that the other routes take.
LONGEST_SAMPLED = 100_000


@dataclass(frozen=True)
class Plan:
    """A route and its settings. A σ or a flip rate of None is inferred."""

    route: Literal["orbit", "exact", "grid"]
    sigma: float | None
    flip_rate: float | None = 0.0
    notices: list[Notice] = field(default_factory=list)


def make_plan(problem: Problem, sigma: Any, flip_rate: Any, epsilon: float | None) -> Plan:
    """Give the plan for the arguments of `estimate`."""
    plan, n = _choose(problem, sigma, flip_rate, epsilon), len(problem.symbols)
    if plan.route != "exact" and n > LONGEST_SAMPLED:
        raise ValueError(
            f"With noise, or wrong or missing symbols, pmsym fits at most {LONGEST_SAMPLED:,} "
            f"symbols, and these are {n:,}. Fit a part of them, or use sigma=0 (--sigma 0)."
        )
    if epsilon is not None:
        if plan.route != "orbit" or not 0 < epsilon < float("inf"):
            raise ValueError(
                "epsilon must be positive, and narrows the cells of a sampled orbit, so it needs a "
                "fixed, positive sigma and no wrong or missing symbols. Leave it out."
            )
        problem.require_exact("epsilon")
    if problem.system.clip and plan.route == "grid":
        raise ValueError("clip applies to a sampled orbit, and this fit has none. Leave it out.")
    return plan


def _choose(problem: Problem, sigma: Any, flip_rate: Any, epsilon: float | None) -> Plan:
    infer_sigma, infer_flips = (isinstance(x, str) and x == "auto" for x in (sigma, flip_rate))
    flips = None if infer_flips else flip_probability(flip_rate)
    if infer_sigma or flips != 0 or problem.missing:
        require_first_order(problem.system)
        if infer_sigma:
            return Plan("grid", None, flips)
        return Plan("grid", marginal_sigma(problem.system, problem.symbols, sigma, True), flips)
    if sigma is not None:
        if noise_levels(sigma) == 0:
            problem.require_exact("sigma=0")
            return Plan("exact", 0.0)
        return Plan("orbit", float(resolvable_noise(sigma, 1, problem.map.scale)))
    noise = default_sigma(problem)
    long, sharp = len(problem.symbols) > LONG, noise <= FLOAT_SIGMA * problem.map.scale
    if not problem.scalar or epsilon is not None or not (long or sharp):
        return Plan("orbit", noise)
    message = (
        f"The {'sequence is long' if long else 'posterior is too narrow for any noise'}, so this "
        "is the exact noise-free posterior (sigma = 0), by quadrature and without MCMC."
    )
    return Plan("exact", 0.0, notices=[Notice(code="exact-route", message=message)])
