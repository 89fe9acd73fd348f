"""Algorithms: frozen settings with pure `init` and `step` functions for one run."""

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.gomea import GOMEA
from jaxlo.algorithms.ils import ILS
from jaxlo.algorithms.presets import preset

__all__ = ["GOMEA", "ILS", "Algorithm", "preset"]
