"""Maps and partitions: g, its branches and its domain."""

from pmsym.maps.base import Map
from pmsym.maps.custom import CustomMap
from pmsym.maps.parabolas import Henon, Logistic, Quadratic
from pmsym.maps.partition import Cells, Partition, Sites, System
from pmsym.maps.polynomial import Polynomial
from pmsym.maps.power import Power

__all__ = [
    "Cells",
    "CustomMap",
    "Henon",
    "Logistic",
    "Map",
    "Partition",
    "Polynomial",
    "Power",
    "Quadratic",
    "Sites",
    "System",
]
