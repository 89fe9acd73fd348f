"""Algorithms: frozen settings with pure `init` and `step` functions for one run."""

from jaxlo.algorithms.anneal import Anneal
from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.gomea import GOMEA
from jaxlo.algorithms.ils import ILS
from jaxlo.algorithms.ils_sll import ILSSLL
from jaxlo.algorithms.ils_vig import ILSVIG
from jaxlo.algorithms.muppets import MuPPetS
from jaxlo.algorithms.presets import preset

__all__ = ["GOMEA", "ILS", "ILSSLL", "ILSVIG", "Algorithm", "Anneal", "MuPPetS", "preset"]
