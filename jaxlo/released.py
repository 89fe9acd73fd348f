"""What release 0.1 offered under other names, or in other places. All of it keeps working."""

import importlib
import inspect
from typing import Any

# For each package: the old name, and the module and name that it has now.
RENAMED = {
    "jaxlo.operators": {"Cohort": ("jaxlo.population.individuals", "Individuals")},
    "jaxlo.linkage": {
        "Family": ("jaxlo.linkage.fos", "FOS"),
        "Survey": ("jaxlo.linkage.dled", "DLED"),
    },
}
# What only the engine asks of an algorithm or a problem has moved to a subclass.
MOVED = {
    "Algorithm": ("jaxlo.algorithms.base", "Buffered"),
    "Problem": ("jaxlo.problems.landscape", "Landscape"),
}


def renamed(package: str, name: str) -> Any:
    """A package's `__getattr__`."""
    if name not in RENAMED[package]:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return _imported(*RENAMED[package][name])


def moved_member(base: type, instance: Any, name: str) -> Any:
    """The `__getattr__` of `Algorithm` and `Problem`: the subclass's default, for any instance."""
    home = _imported(*MOVED[base.__name__])
    if name.startswith("_") or not hasattr(home, name):
        return object.__getattribute__(instance, name)  # which says what is wrong
    member = inspect.getattr_static(home, name)
    return member.__get__(instance) if hasattr(member, "__get__") else member


def rebase_if_it_overrides(base: type, kind: type) -> None:
    """A user's class that overrides a moved member may call it through `super()`."""
    if kind.__module__.startswith("jaxlo."):
        return
    home = _imported(*MOVED[base.__name__])
    moved = {name for name in dir(home) if not name.startswith("_") and not hasattr(base, name)}
    if base in kind.__bases__ and not issubclass(kind, home) and moved & set(dir(kind)):
        kind.__bases__ = tuple(home if own is base else own for own in kind.__bases__)
    elif not issubclass(kind, home) and moved & set(vars(kind)):
        kind.__bases__ += (home,)


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)
