"""A posterior with several peaks, which no chain can walk between."""

import numpy as np

from pmsym._typing import Floats
from pmsym.samplers.chain import Chain
from pmsym.samplers.terms import Link


class Rivals:
    """A chain in each peak, one of which is `current` and gives the draw.

    The peaks were weighed under a *reference* prior: the real one, with the model's other variables
    at their first values. The waiting chains sample under that prior, so a Gibbs update of the
    current peak needs only the masses and the ratio of the two priors at each chain.
    """

    def __init__(self, chains: list[Chain], log_masses: Floats, current: int) -> None:
        self.chains, self.log_masses, self.current = chains, log_masses, chains[current]

    def switch(self, link: Link, reference: Link, rng: np.random.Generator, tune: bool) -> None:
        """Advance the waiting chains by one draw, and choose the current one anew."""
        for chain in self.chains:
            if chain is not self.current:
                chain.draw(reference, rng, tune)
        tilts = np.array([link(chain.x)[0] - reference(chain.x)[0] for chain in self.chains])
        # Only the current chain can lie where the reference prior is zero, and then it stays.
        self.current = self.chains[np.argmax(self.log_masses + tilts + rng.gumbel(size=len(tilts)))]
