"""A finely sampled signal as a short series of block means, and the way back to its samples.

From one sample to the next a smooth signal is nearly a line, and its noise hides the rest. So a map
is learned from the means of blocks of `stride` samples, about five to a cycle. A block's mean is a
smooth function of the flow's state, so by Takens' theorem its lags embed the attractor. Its noise
stays white, and is smaller by √stride. And it holds nothing of any later block.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmsym._common import Floats
from pmsym.files.clock import Clock

#: A sample is interpolated from its own block, and from so many on each side.
REACH = 3


@dataclass(frozen=True)
class Thinning:
    """How the last `steps`·`stride` of a signal's `samples` became the steps of a map."""

    samples: int
    stride: int
    steps: int
    #: The mean number of samples from one peak to the next.
    cycle: float
    #: For each place in a block, an intercept and the weights of the states round it, shape
    #: (2·`REACH` + 2, stride); and the sd of the samples about that. `fitted_to` sets them.
    weights: Floats | None = None
    residual_sd: float = 0.0
    #: The clock of the samples.
    clock: Clock | None = None

    @property
    def skipped(self) -> int:
        """The number of samples before the first block."""
        return self.samples - self.steps * self.stride

    @property
    def step_clock(self) -> Clock | None:
        """The times of the middles of the blocks."""
        if (clock := self.clock) is None:
            return None
        start = clock.start + clock.step * (self.skipped + (self.stride - 1) // 2)
        return replace(clock, start=start, step=clock.step * self.stride)

    def describe(self) -> dict[str, Any]:
        """The thinning as JSON."""
        return {key: getattr(self, key) for key in ("samples", "stride", "steps", "cycle")}

    def blocks(self, signal: Floats) -> Floats:
        """The samples of each block, shape (steps, stride)."""
        return signal[self.skipped : self.samples].reshape(self.steps, self.stride)

    def means(self, signal: Floats) -> Floats:
        """Each block's mean, shape (steps,). It is NaN if half of the block is missing."""
        blocks = self.blocks(signal)
        known = np.flatnonzero(~np.isnan(blocks.ravel()))
        bridged = np.interp(range(blocks.size), known, blocks.ravel()[known]).reshape(blocks.shape)
        return np.where(np.isnan(blocks).mean(axis=1) < 0.5, bridged.mean(axis=1), np.nan)

    def fitted_to(self, signal: Floats, states: Floats) -> "Thinning":
        """Learn to interpolate, by regressing each sample on the states (steps,) round it."""
        blocks, centre, spread = self.blocks(signal)[REACH:-REACH], states.mean(), states.std()
        design = _neighbourhoods((states - centre) / spread)
        # A missing sample is taken to be its block's state.
        targets = np.where(np.isnan(blocks), states[REACH:-REACH, None], blocks)
        weights: Any = np.linalg.lstsq(design, targets, rcond=1e-6)[0]
        sd = float(np.nanstd(blocks - design @ weights))
        weights[1:] /= spread
        weights[0] -= centre * weights[1:].sum(axis=0)
        return replace(self, weights=weights, residual_sd=sd)

    def interpolate(self, states: Floats, samples: int) -> Floats:
        """The first `samples` of the blocks whose states, with `REACH` more at each end, are given.

        The last axis runs over the steps, and then over the samples.
        """
        assert self.weights is not None
        design = _neighbourhoods(states[..., : -(-samples // self.stride) + 2 * REACH])
        return (design @ self.weights[:, :samples]).reshape(*states.shape[:-1], -1)[..., :samples]


def _neighbourhoods(states: Floats) -> Floats:
    """A 1 and the states round each inner one, shape (..., steps − 2·REACH, 2·REACH + 2)."""
    windows = sliding_window_view(states, 2 * REACH + 1, axis=-1)
    return np.concatenate([np.ones_like(windows[..., :1]), windows], axis=-1)
