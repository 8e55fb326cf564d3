"""Readings: how a state becomes a datum."""

from pmsym.readings.base import Parameters, Reading
from pmsym.readings.symbols import Partition, Symbols

__all__ = ["Parameters", "Partition", "Reading", "Symbols"]
