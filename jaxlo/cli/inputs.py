"""From the text of the options to a problem, an algorithm and a call of `solve`."""

import contextlib
import sys
from typing import Any

import jaxlo
from jaxlo.core.errors import InputError


def one_instance(text: str | None) -> Any:
    from jaxlo.formats.specs import parse_value

    if text == "all":
        raise InputError("only solve takes all instances; give the number of one")
    return None if text is None else parse_value(text)


def load(
    problem: str,
    file_format: str | None,
    capacity: float | None,
    instance: Any,
    maximize: bool | None,
    size: int | None,
    **for_function: Any,
) -> list[Any]:
    """One problem, unless `instance` is "all"."""
    from jaxlo.formats.script import from_script, is_script

    given = {
        key: value
        for key, value in for_function.items()
        if value is not None and value is not False
    }
    if is_script(problem):
        if (file_format, capacity, instance) != (None, None, None):
            raise InputError("only an instance file has a format, a capacity or instances")
        with contextlib.redirect_stdout(sys.stderr):
            found: Any = from_script(problem, size, **given)
    elif given or size is not None:
        raise InputError(
            f"--{next(iter(given), 'size')} is for a function, as in model.py:objective"
        )
    else:
        found = jaxlo.load(problem, file_format, capacity=capacity, instance=instance)
    problems = found if instance == "all" else [found]
    return [p if maximize is None else p.toward("max" if maximize else "min") for p in problems]


def choose(name: str, settings: list[str] | None) -> tuple[str, Any]:
    from jaxlo.algorithms.presets import with_settings
    from jaxlo.formats.specs import parse_assignments

    return with_settings(name, parse_assignments(settings or []))


def search(problem: Any, chosen: Any, budget: str | None, target: str | None, **others: Any) -> Any:
    from jaxlo.formats.specs import parse_value

    most, goal = (None if text is None else parse_value(text) for text in (budget, target))
    with contextlib.redirect_stdout(sys.stderr):  # what a function prints must not spoil --json
        return jaxlo.solve(problem, chosen, max_evaluations=most, target=goal, **others)
