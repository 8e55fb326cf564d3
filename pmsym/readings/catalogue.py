"""Readings by name: for the command line, and for saved results."""

from typing import Any

from pmsym.readings.base import Reading
from pmsym.readings.counts import NegativeBinomial, Poisson
from pmsym.readings.values import CensoredLogNormal, LogNormal, Normal

READINGS: dict[str, Any] = {
    kind.name: kind for kind in (Normal, LogNormal, CensoredLogNormal, Poisson, NegativeBinomial)
}


def describe_reading(reading: Reading) -> dict[str, Any]:
    """Give a reading as JSON. Only one that is `built_in` can be made again from that."""
    built_in = type(reading) in READINGS.values()
    return {
        "name": reading.name,
        "noun": reading.noun,
        "parameters": reading.parameters,
        "built_in": built_in,
    }


def rebuild_reading(description: dict[str, Any] | None) -> Reading | None:
    """Make the reading that `describe_reading` described, if that needs no code."""
    if not description or not description["built_in"]:
        return None
    return READINGS[description["name"]](**description["parameters"])
