"""A hierarchy of θ, updated in its centred and its non-centred form by turns (Yu and Meng's ASIS).

Where the sequences pin their θ down more finely than the scale τ, the shared unknowns move freely
only with every θ held. Where τ is the finer, they move only with every (θ − μ)/τ held. A posterior
that reaches τ = 0 has both regions, so a cycle makes both moves, whichever form was declared. One
of them is plain in the declared unknowns; the other carries the own unknowns along, and counts the
Jacobian of that.
"""

from typing import Any

import numpy as np

from pmsym._typing import Floats, Integers
from pmsym.samplers.chain import Chain
from pmsym.samplers.quantile_slice import PseudoTarget, fit_pseudo_target, slice_update


class InterweavingChain(Chain):
    """A chain on a component that has a `hierarchy`."""

    def __init__(
        self, component: Any, link: Any, x: Floats, orbits: Any, cloud: Floats, *rest: Any
    ) -> None:
        self.hierarchy = hierarchy = component.hierarchy
        self.blocks = [*hierarchy.own[:, None], hierarchy.shared]
        spread = np.maximum(
            cloud.std(axis=0), 0.1 * np.abs(x) * ~np.isin(range(len(x)), hierarchy.own) + 1e-9
        )
        self._fit_guesses(x + spread * np.random.default_rng(0).standard_normal((64, len(x))))
        super().__init__(component, link, x, orbits, cloud, *rest)

    def _fit_guesses(self, draws: Floats) -> None:
        self.guesses: list[PseudoTarget] = [fit_pseudo_target(draws[:, b]) for b in self.blocks]

    def adapt(self) -> float:
        if len(self.paths) >= 16:
            self._fit_guesses(np.vstack(self.paths[len(self.paths) // 3 :]))
        # Slow mixing here is not the orbits' fault, so it must not bring in Hamiltonian moves.
        return min(super().adapt(), 1.0)

    def _cycle_range(self) -> tuple[int, int]:
        return (1, 1) if self.component.costly else (1, 3)

    def _cycles(self, path: Floats, rng: np.random.Generator) -> int:
        moves = [
            (block, guess, False) for block, guess in zip(self.blocks, self.guesses, strict=True)
        ]
        evaluations = 0
        for cycle in range(len(path)):
            self.refresh(rng)
            for block, guess, carried in [*moves, (*moves[-1][:2], True)]:
                move = _Move(self, block, carried)
                moved, count = slice_update(move, self.x[block], guess, rng)
                evaluations += count
                if moved:
                    self.x[:] = move.x
                    self.accept()
            path[cycle] = self.x
        return evaluations


class _Move:
    """A change of some unknowns, with the own unknowns either held or `carried` along."""

    def __init__(self, chain: InterweavingChain, block: Integers, carried: bool) -> None:
        self.chain, self.block, self.carried = chain, block, carried
        if carried and not chain.hierarchy.centred:
            self.thetas, self.slopes = self._thetas(chain.x), self._slopes(chain.x)

    def log_ratio(self, values: Floats) -> float:
        self.x = self.chain.x.copy()
        self.x[self.block] = values
        carry = self._hold_residuals if self.chain.hierarchy.centred else self._hold_thetas
        with np.errstate(all="ignore"):
            log_jacobian = carry(self.x) if self.carried else 0.0
        return log_jacobian + self.chain.log_ratio(self.x) if np.isfinite(log_jacobian) else -np.inf

    def _hold_residuals(self, x: Floats) -> float:
        own = self.chain.hierarchy.own
        (mean, sd), (new_mean, new_sd) = self.chain.parameters[-2:], self.chain.link(x)[1][-2:]
        x[own] = new_mean[own] + new_sd[own] * (x[own] - mean[own]) / sd[own]
        return float(np.log(new_sd[own] / sd[own]).sum())

    def _hold_thetas(self, x: Floats) -> float:
        """Solve for the own unknowns by Newton's method, which takes one step if θ is affine."""
        for _ in range(20):
            slopes, miss = self._slopes(x), self._thetas(x) - self.thetas
            if not np.abs(miss).max() > 1e-14 * (1 + np.abs(self.thetas).max()):
                return float(np.log(np.abs(self.slopes / slopes)).sum() + miss.sum())
            x[self.chain.hierarchy.own] -= miss / slopes
        return -np.inf

    def _thetas(self, x: Floats) -> Floats:
        return np.concatenate(self.chain.link(x)[1])[self.chain.hierarchy.rows]

    def _slopes(self, x: Floats) -> Floats:
        own, step = self.chain.hierarchy.own, np.zeros(len(x))
        step[own] = 1e-3 * (1 + np.abs(x[own]))
        return (self._thetas(x + step) - self._thetas(x - step)) / (2 * step[own])
