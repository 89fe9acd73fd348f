"""`load`: a file or a spec to a problem."""

import logging
import math
import numbers
import os
import re
from pathlib import Path
from typing import Literal, overload

from jaxlo.core.errors import FileError, InputError, check_choice, whole_number
from jaxlo.formats.detection import FORMATS, confirm, detect
from jaxlo.formats.entries import Instances
from jaxlo.formats.script import is_script
from jaxlo.formats.sndlib import read_sndlib
from jaxlo.formats.source import Source
from jaxlo.formats.specs import GENERATORS, from_spec
from jaxlo.problems.base import Problem

READERS = {name: one.read for name, one in FORMATS.items()}
_SPEC = re.compile(r"[\w-]+:[^/\\]*")

_log = logging.getLogger("jaxlo")


@overload
def load(
    source: str | os.PathLike[str],
    format: str | None = None,
    *,
    capacity: float | None = None,
    instance: int | None = None,
) -> Problem: ...
@overload
def load(
    source: str | os.PathLike[str],
    format: str | None = None,
    *,
    capacity: float | None = None,
    instance: Literal["all"],
) -> list[Problem]: ...
def load(
    source: str | os.PathLike[str],
    format: str | None = None,
    *,
    capacity: float | None = None,
    instance: int | str | None = None,
) -> Problem | list[Problem]:
    """A problem from an instance file, or from a spec such as "trap:n=640".

    The file's content decides its format, unless `format` names one. `capacity` is for the
    links of an SNDlib network that have none. Of a file with several instances, `instance` picks
    one, counted from 1, and "all" gives a list. By default the first is taken, with a warning.

    >>> load("hiff:n=8").optimum
    32
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a spec, not {type(source).__name__}")
    if format is not None:
        check_choice("format", format, FORMATS)
    if capacity is not None and not (
        isinstance(capacity, numbers.Real) and 0 < capacity < math.inf
    ):
        raise InputError(f"capacity must be a positive number, not {capacity!r}")
    if isinstance(instance, str) and instance != "all":
        raise InputError(f"instance must be a number from 1, or 'all', not {instance!r}")
    number = (
        1
        if instance is None or isinstance(instance, str)
        else whole_number("instance", instance, 1)
    )
    path = Path(source)
    is_spec = isinstance(source, str) and (source in GENERATORS or _SPEC.fullmatch(source))
    if is_spec and not os.path.isfile(path):
        if (format, capacity, instance) != (None, None, None):
            raise InputError(
                f"{source} is a spec, and only a file has a format, a capacity or instances"
            )
        return from_spec(str(source))
    if is_script(str(source)) and path.suffix != ".py":
        raise InputError(
            f"{source} names a Python object, which only the commands solve, evaluate and hops "
            "take. In Python, pass the Problem itself"
        )
    try:
        instances = _read(path, format, capacity)
        count = len(instances)
        if number > count:
            raise InputError(f"there is no instance {number}: the file holds {count}")
        if instance is None and count > 1:
            _log.warning(
                "%s holds %d instances, and the first is taken. Pick another, or all, with "
                "--instance, or instance= in Python and in plans.",
                *(path, count),
            )
        problems = [
            instances[taken - 1]().replace(name=path.name + f"#{taken}" * (count > 1))
            for taken in (range(1, count + 1) if instance == "all" else [number])
        ]
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
    return problems if instance == "all" else problems[0]


def _read(path: Path, format: str | None, capacity: float | None) -> Instances:
    source = Source(path, is_format_named=format is not None)
    format, advice = detect(source) if format is None else (confirm(source, format), "")
    if capacity is not None and format != "sndlib":
        raise InputError(f"only the format sndlib takes a capacity, and this is {format}")
    try:
        found = READERS[format](source) if capacity is None else read_sndlib(source, capacity)
    except FileError as error:
        raise FileError(f"{error}{advice}") from None
    return found if isinstance(found, list) else [lambda: found]
