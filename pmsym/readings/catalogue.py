"""Readings by name: for the command line, and for saved results."""

from typing import Any

from pmsym.readings.base import Reading
from pmsym.readings.counts import NegativeBinomial, Poisson
from pmsym.readings.joint import JointReading
from pmsym.readings.values import CensoredLogNormal, LogNormal, Normal

READINGS: dict[str, Any] = {
    kind.name: kind for kind in (Normal, LogNormal, CensoredLogNormal, Poisson, NegativeBinomial)
}


def describe_reading(reading: Reading) -> dict[str, Any]:
    """A reading as JSON, from which only a `built_in` one can be rebuilt."""
    if isinstance(reading, JointReading):
        variables = {name: describe_reading(x) for name, x in reading.readings.items()}
        built_in = all(x["built_in"] for x in variables.values())
        description = {"name": reading.name, "noun": reading.noun, "parameters": reading.parameters}
        return description | {"built_in": built_in, "variables": variables}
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
    if variables := description.get("variables"):
        return JointReading({name: _built_in(x) for name, x in variables.items()})
    return _built_in(description)


def _built_in(description: dict[str, Any]) -> Reading:
    return READINGS[description["name"]](**description["parameters"])
