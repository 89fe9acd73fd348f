"""Reading one table of a plan: its keys, its axes and its label."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxlo.core.errors import InputError, check_choice

Entry = Mapping[str, Any]

_MOST_CELLS = 10**5


def combinations(entry: Entry, key: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each choice of one value from every list in a table, and the part of it that varies."""
    table = entry.get(key, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a table, such as {{ n = [100, 200] }}")
    axes = [axis(table, name) for name in table]
    for count, values in enumerate(itertools.product(*axes), 1):
        check_count(count)
        chosen = dict(zip(table, values, strict=True))
        yield chosen, {name: chosen[name] for name in table if len(axis(table, name)) > 1}


def axis(table: Entry, key: str) -> list[Any]:
    given = table[key]
    given = given.tolist() if isinstance(given, np.ndarray) and given.ndim == 1 else given
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError(f"{key} is an empty list")
    return values


def check_keys(table: Entry, known: tuple[str, ...], needed: str | None = None) -> None:
    for key in table:
        check_choice("key", key, known)
    if needed and needed not in table:
        raise InputError(f"{needed} is missing")


def check_count(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(f"a sweep may have {_MOST_CELLS:,} cells")


def label_of(entry: Entry) -> str:
    if not isinstance(entry["label"], str) or not entry["label"].strip():
        raise InputError(f"a label is a text, not {entry['label']!r}")
    return entry["label"]


def assignments(values: Mapping[str, Any]) -> list[str]:
    return [f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in values.items()]
