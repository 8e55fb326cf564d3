"""Readings by name: for the command line, and for saved results."""

from typing import Any

from pmsym.readings.base import Reading
from pmsym.readings.counts import NegativeBinomial, Poisson
from pmsym.readings.values import CensoredLogNormal, LogNormal, Normal

READINGS: dict[str, Any] = {
    kind.name: kind for kind in (Normal, LogNormal, CensoredLogNormal, Poisson, NegativeBinomial)
}


def describe_reading(reading: Reading) -> dict[str, Any]:
    """A reading as JSON, from which only a `built_in` one can be rebuilt."""
    built_in = type(reading) in READINGS.values()
    return {
        "name": reading.name,
        "noun": reading.noun,
        "parameters": reading.parameters,
        "built_in": built_in,
    }


def rebuild_reading(description: dict[str, Any] | None) -> Reading | None:
    """The reading that `describe_reading` described; None if it needs the user's code."""
    if not description or not description["built_in"]:
        return None
    return READINGS[description["name"]](**description["parameters"])
