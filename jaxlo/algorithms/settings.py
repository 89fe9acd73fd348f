"""Checks of an algorithm's settings, and the parts among them."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from jaxlo.core.errors import InputError, check_choice, switch, whole_number
from jaxlo.core.parts import Part
from jaxlo.problems.identity.packages import is_jaxlos
from jaxlo.problems.landscape import Landscape


def check_part(name: str, value: Any, kind: type, known: Iterable[str] = ()) -> None:
    """A setting that is a part of this kind, or the name of a built-in one."""
    if isinstance(value, str) and known:
        check_choice(name, value, known)
    elif not isinstance(value, kind):
        hint = f", as in {value.__name__}()" if isinstance(value, type) else ""
        names = "a name or " * bool(known)
        raise InputError(f"{name} must be {names}a {kind.__name__} object{hint}, not {value!r}")


def added(default: Any = None) -> Any:
    """A setting that release 0.1 lacked. At its default, stored work does not name it."""
    return dataclasses.field(default=default, repr=False, metadata={"is_added": True})


def has_own_code(algorithm: Any) -> bool:
    """Whether it is the user's, or has a part that is."""
    if not is_jaxlos(type(algorithm)):
        return True
    return any(isinstance(v, Part) and not is_jaxlos(type(v)) for v in vars(algorithm).values())


def check_switches(settings: object, *names: str) -> None:
    for name in names:
        switch(name, getattr(settings, name))


def check_counts(settings: object, **least: int) -> None:
    """Also turns a setting such as 1e3 into an int."""
    for name, bound in least.items():
        object.__setattr__(
            settings, name, whole_number(name, getattr(settings, name), bound, 2**30)
        )


def check_fit(initial_count: int, population_size: int) -> None:
    if initial_count > population_size:
        raise InputError(
            f"{initial_count} initial solutions do not fit a population of {population_size}"
        )


def check_binary(method: str, problem: Landscape, most_genes: int) -> None:
    if not problem.binary:
        raise InputError(f"{method} needs binary genes, and {problem.name} has other alphabets")
    if problem.size > most_genes:
        raise InputError(f"{method} takes up to {most_genes} genes; use the algorithm 'ils'")
