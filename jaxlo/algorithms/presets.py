"""The algorithms' names. A name is only a preset of a settings object."""

import dataclasses
from typing import Any

from jaxlo.algorithms.auto.choice import CGOMEA_P3, Auto
from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.genetic.dsmga2 import DSMGA2
from jaxlo.algorithms.genetic.ga import GA
from jaxlo.algorithms.genetic.muppets import MuPPetS
from jaxlo.algorithms.gomea.algorithm import GOMEA
from jaxlo.algorithms.gomea.p3 import P3
from jaxlo.algorithms.gomea.parallel import ParallelGOMEA
from jaxlo.algorithms.local.anneal import Anneal
from jaxlo.algorithms.local.ils import ILS
from jaxlo.algorithms.local.ils_sll import ILSSLL
from jaxlo.algorithms.local.ils_vig import ILSVIG
from jaxlo.algorithms.local.lane_anneal import LaneAnneal
from jaxlo.algorithms.local.mutation import MutationSearch
from jaxlo.algorithms.local.weighting import Weighting
from jaxlo.core.errors import InputError, check_choice

AUTO = "auto"

_P3 = dataclasses.replace(CGOMEA_P3, conditional=False)
_P3MI = dataclasses.replace(_P3, scheme="p3mi")
_LT = GOMEA(
    scheme="ims",
    exhaustive_donors=False,
    climber="none",
    similarity="mi",
    filtered=False,
    order="random",
    tournament=False,
)
_CONDITIONAL = "the same with conditional mixing"

PRESETS: dict[str, tuple[Algorithm, str]] = {
    AUTO: (Auto(), "the default: the methods that suit the problem, side by side"),
    "gomea": (GOMEA(), "one population, with the paper's best settings"),
    "cgomea": (GOMEA(conditional=True), _CONDITIONAL),
    "gomea-ims": (GOMEA(scheme="ims"), "interleaved populations of doubling size"),
    "cgomea-ims": (GOMEA(scheme="ims", conditional=True), _CONDITIONAL),
    "gomea-p3": (_P3, "a pyramid, fed one solution at a time"),
    "cgomea-p3": (CGOMEA_P3, f"{_CONDITIONAL}; few evaluations"),
    "gomea-p3mi": (_P3MI, "a pyramid, fed ever more at a time; little time"),
    "cgomea-p3mi": (dataclasses.replace(_P3MI, conditional=True), _CONDITIONAL),
    "lt-gomea": (_LT, "the earlier linkage-tree GOMEA"),
    "lt-gomea-dled": (dataclasses.replace(_LT, linkage="dled"), "the same with empirical linkage"),
    "gomea-parallel": (ParallelGOMEA(), "mixes independent subsets of a known graph at once"),
    "p3": (P3(), "Goldman and Punch's original pyramid"),
    "dsmga2": (DSMGA2(), "DSMGA-II with two-edge linkage; one population"),
    "dsmga2-ims": (DSMGA2(scheme="ims"), "the same with interleaved populations"),
    "ga": (GA(), "a hybrid GA, with blind, partition or Bayesian partition crossover"),
    "muppets": (MuPPetS(), "one template, improved by messy partial solutions"),
    "mutation": (MutationSearch(), "a (1+1) evolutionary algorithm that adapts its mutations"),
    "ils": (ILS(), "iterated local search; suits very large sparse problems"),
    "ils-sll": (ILSSLL(), "ILS that perturbs the subsets of a linkage tree"),
    "ils-vig": (ILSVIG(), "ILS that perturbs a gene and its neighbours"),
    "anneal": (Anneal(), "simulated annealing with a schedule of its own"),
    "anneal-lanes": (LaneAnneal(), "annealing in 16 lanes, for MAXCUT, QUBO and Ising"),
    "weighting": (Weighting(), "tabu search with adaptive weights, for constraints and clauses"),
}


def preset(name: str, /, **changes: Any) -> Algorithm:
    """The settings behind a name, with any of them changed.

    >>> preset("cgomea", population_size=64).population_size
    64
    """
    if isinstance(name, type):
        raise InputError(f"an algorithm is an object, as in {name.__name__}(), not its class")
    check_choice("algorithm", name, PRESETS)
    settings: Any = PRESETS[name][0]
    known = [field.name for field in dataclasses.fields(settings)]
    if changes and not known:
        raise InputError(f"{name} has no settings")
    for setting in changes:
        check_choice(f"setting of {name}", setting, known)
    return dataclasses.replace(settings, **changes)


def with_settings(name: str, changes: dict[str, Any]) -> tuple[str, Algorithm]:
    """The command's choice. Settings for "auto" have always meant those of "cgomea-p3"."""
    name = "cgomea-p3" if name == AUTO and changes else name
    return name, preset(name, **changes)
