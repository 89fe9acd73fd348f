"""Algorithms: frozen settings with pure `init` and `step` functions for one run."""

from jaxlo.algorithms.anneal import Anneal
from jaxlo.algorithms.auto import Auto
from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.dsmga2 import DSMGA2
from jaxlo.algorithms.ga import GA
from jaxlo.algorithms.gomea import GOMEA
from jaxlo.algorithms.ils import ILS
from jaxlo.algorithms.ils_sll import ILSSLL
from jaxlo.algorithms.ils_vig import ILSVIG
from jaxlo.algorithms.lane_anneal import LaneAnneal
from jaxlo.algorithms.muppets import MuPPetS
from jaxlo.algorithms.p3 import P3
from jaxlo.algorithms.parallel_gomea import ParallelGOMEA
from jaxlo.algorithms.presets import preset

__all__ = [
    "DSMGA2",
    "GA",
    "GOMEA",
    "ILS",
    "ILSSLL",
    "ILSVIG",
    "P3",
    "Algorithm",
    "Anneal",
    "Auto",
    "LaneAnneal",
    "MuPPetS",
    "ParallelGOMEA",
    "preset",
]
