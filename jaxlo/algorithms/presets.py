"""The algorithms' names. A name is only a preset of a settings object."""

import dataclasses
from typing import Any

from jaxlo.algorithms.anneal import Anneal
from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.dsmga2 import DSMGA2
from jaxlo.algorithms.ga import GA
from jaxlo.algorithms.gomea import GOMEA
from jaxlo.algorithms.ils import ILS
from jaxlo.algorithms.ils_sll import ILSSLL
from jaxlo.algorithms.ils_vig import ILSVIG
from jaxlo.algorithms.muppets import MuPPetS
from jaxlo.algorithms.p3 import P3
from jaxlo.errors import InputError, check_choice
from jaxlo.problems.base import Problem

AUTO = "auto"
_MANY_VALUES = 16

_P3 = GOMEA(scheme="p3", forced_improvement=False, order="random", tournament=False)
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
    "gomea": (GOMEA(), "one population, with the paper's best settings"),
    "cgomea": (GOMEA(conditional=True), _CONDITIONAL),
    "gomea-ims": (GOMEA(scheme="ims"), "interleaved populations of doubling size"),
    "cgomea-ims": (GOMEA(scheme="ims", conditional=True), _CONDITIONAL),
    "gomea-p3": (_P3, "a pyramid, fed one solution at a time"),
    "cgomea-p3": (dataclasses.replace(_P3, conditional=True), f"{_CONDITIONAL}; few evaluations"),
    "gomea-p3mi": (_P3MI, "a pyramid, fed ever more at a time; little time"),
    "cgomea-p3mi": (dataclasses.replace(_P3MI, conditional=True), _CONDITIONAL),
    "lt-gomea": (_LT, "the earlier linkage-tree GOMEA"),
    "lt-gomea-dled": (dataclasses.replace(_LT, linkage="dled"), "the same with empirical linkage"),
    "p3": (P3(), "Goldman and Punch's original pyramid"),
    "dsmga2": (DSMGA2(), "DSMGA-II with two-edge linkage; one population"),
    "dsmga2-ims": (DSMGA2(scheme="ims"), "the same with interleaved populations"),
    "ga": (GA(), "a hybrid GA, with blind, partition or Bayesian partition crossover"),
    "muppets": (MuPPetS(), "one template, improved by messy partial solutions"),
    "ils": (ILS(), "iterated local search; suits very large sparse problems"),
    "ils-sll": (ILSSLL(), "ILS that perturbs the subsets of a linkage tree"),
    "ils-vig": (ILSVIG(), "ILS that perturbs a gene and its neighbours"),
    "anneal": (Anneal(), "simulated annealing with a schedule of its own"),
}


def preset(name: str, /, **changes: Any) -> Algorithm:
    """The settings behind a name, with any of them changed.

    >>> preset("cgomea", population_size=64).population_size
    64
    """
    check_choice("algorithm", name, [AUTO, *PRESETS])
    if name == AUTO:
        raise InputError("'auto' has no settings of its own: it picks an algorithm for a problem")
    settings: Any = PRESETS[name][0]
    known = [field.name for field in dataclasses.fields(settings)]
    if changes and not known:
        raise InputError(f"{name} has no settings")
    for setting in changes:
        check_choice(f"setting of {name}", setting, known)
    return dataclasses.replace(settings, **changes)


def resolved_name(name: str, problem: Problem) -> str:
    """The name itself, or what "auto" means for this problem."""
    if name != AUTO:
        return name
    # No affordable population shows which of hundreds of values go together.
    return (
        "anneal" if problem.has_deltas and problem.largest_alphabet > _MANY_VALUES else "cgomea-p3"
    )
