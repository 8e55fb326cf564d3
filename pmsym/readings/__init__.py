"""Observation models, which pmsym calls readings: the distribution of a datum given the state.

A reading's parameter is a number, a PyMC variable in a model, or "auto" in `pmsym.estimate`.
Symbols need no reading of their own: they are the default.
"""

from pmsym.readings.base import Parameters, Reading  # noqa: F401
from pmsym.readings.counts import NegativeBinomial, Poisson
from pmsym.readings.custom import CustomReading
from pmsym.readings.symbols import Partition, Symbols  # noqa: F401
from pmsym.readings.values import CensoredLogNormal, LogNormal, Normal

__all__ = [
    "CensoredLogNormal",
    "CustomReading",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Reading",
]
