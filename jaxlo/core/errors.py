"""The error that bad input raises, and the checks that several layers share."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A file, a setting or an argument that jaxlo cannot use. The message names the cause."""


class FileError(InputError):
    """An InputError whose message already names its file."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def check_share(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= value <= 1:  # type: ignore[operator]
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}")


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def whole_number(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """`value` as an int in [least, most]. A float such as 1e6 is taken if it is whole."""
    if not is_number(value) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{name} must be at most {most}, not {value!r}")
    return int(value)
