"""The algorithms' names. A name is only a preset of a settings object."""

import dataclasses
from typing import Any

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.gomea import GOMEA
from jaxlo.algorithms.ils import ILS
from jaxlo.errors import check_choice

_AUTO = "cgomea-p3"
_PYRAMID: dict[str, Any] = {"forced_improvement": False, "order": "random", "tournament": False}

PRESETS: dict[str, tuple[Algorithm, str]] = {
    "auto": (GOMEA(scheme="p3", conditional=True, **_PYRAMID), f"the default; it means {_AUTO}"),
    "gomea": (GOMEA(), "one population, with the paper's best settings"),
    "cgomea": (GOMEA(conditional=True), "the same with conditional mixing"),
    "gomea-ims": (GOMEA(scheme="ims"), "interleaved populations of doubling size"),
    "cgomea-ims": (GOMEA(scheme="ims", conditional=True), "the same with conditional mixing"),
    "gomea-p3": (GOMEA(scheme="p3", **_PYRAMID), "a pyramid, fed one solution at a time"),
    "cgomea-p3": (
        GOMEA(scheme="p3", conditional=True, **_PYRAMID),
        "the same with conditional mixing; the fewest evaluations",
    ),
    "gomea-p3mi": (
        GOMEA(scheme="p3mi", **_PYRAMID),
        "a pyramid fed ever more at a time; the least time",
    ),
    "cgomea-p3mi": (
        GOMEA(scheme="p3mi", conditional=True, **_PYRAMID),
        "the same with conditional mixing",
    ),
    "lt-gomea": (
        GOMEA(
            scheme="ims",
            exhaustive_donors=False,
            climber="none",
            similarity="mi",
            filtered=False,
            order="random",
            tournament=False,
        ),
        "the earlier linkage-tree GOMEA",
    ),
    "ils": (ILS(), "iterated local search; suits very large sparse problems"),
}


def preset(name: str, /, **changes: Any) -> Algorithm:
    """The settings behind a name, with any of them changed.

    >>> preset("cgomea", population_size=64).population_size
    64
    """
    check_choice("algorithm", name, PRESETS)
    settings: Any = PRESETS[name][0]
    for setting in changes:
        check_choice(f"setting of {name}", setting, (f.name for f in dataclasses.fields(settings)))
    return dataclasses.replace(settings, **changes)


def resolved_name(name: str) -> str:
    return _AUTO if name == "auto" else name
