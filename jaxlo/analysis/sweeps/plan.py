"""From a sweep's TOML file, or the same as a dict, to its cells. See docs/experiments.md."""

import contextlib
import dataclasses
import itertools
import logging
import os
import tomllib
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import preset
from jaxlo.analysis.bisection import LARGEST_POPULATION, check_bisectable
from jaxlo.analysis.sweeps.cell import Task
from jaxlo.analysis.sweeps.entries import (
    Entry,
    assignments,
    axis,
    check_count,
    check_keys,
    combinations,
    label_of,
)
from jaxlo.analysis.sweeps.identity import (
    Names,
    algorithm_names,
    cell_names,
    instance_names,
    preset_names,
)
from jaxlo.analysis.sweeps.report import Cell
from jaxlo.analysis.sweeps.rows import PROBLEM_KEYS, Row, rows_of
from jaxlo.core.errors import FileError, InputError, check_choice, switch, whole_number
from jaxlo.formats.decoding import read_text
from jaxlo.job import check_limits

# These stand at the top, and a problem may have its own.
_SHARED = {
    "runs": 1,
    "seed": 0,
    "max_evaluations": None,
    "time_limit": None,
    "target": None,
    "stop_at_optimum": True,
    "record_solutions": False,
}
_ALGORITHM_KEYS = ("name", "label", "settings", "initial", "bisect", "largest_population")

_log = logging.getLogger("jaxlo")


class _Column(NamedTuple):
    label: str
    algorithm: Algorithm
    names: Names  # what the plan says of it, which a new setting in a later release leaves alone
    initial: str | None
    largest_population: int | None


def planned(plan: Mapping[str, Any] | str | os.PathLike[str]) -> list[tuple[Cell, Task]]:
    """Every name is checked and every problem loaded, so that a slip costs no hours."""
    if isinstance(plan, Mapping):
        return _cells(plan, Path())
    if not isinstance(plan, str | os.PathLike):
        raise InputError(f"a plan is a TOML file or a dict, not {type(plan).__name__}")
    text = read_text(Path(plan))
    try:
        content = tomllib.loads(text)
        if "\ufffd" in str(content):
            raise InputError("some of its text is not UTF-8; save the file as that")
        return _cells(content, Path(plan).parent)
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise FileError(f"{plan}: {error}") from None


def _cells(plan: Mapping[str, Any], folder: Path) -> list[tuple[Cell, Task]]:
    check_keys(plan, ("algorithms", "problems", *_SHARED))
    top = _checked({key: plan.get(key, usual) for key, usual in _SHARED.items()})
    columns: list[_Column] = []
    rows: list[tuple[Row, dict[str, Any]]] = []  # each with its limits
    for number, entry in enumerate(_entries(plan, "algorithms"), 1):
        with _located(f"algorithms, entry {number}"):
            columns += _columns(entry)
    for number, entry in enumerate(_entries(plan, "problems"), 1):
        with _located(f"problems, entry {number}"):
            check_keys(entry, (*PROBLEM_KEYS, *_SHARED))
            shared = _checked({key: entry.get(key, value) for key, value in top.items()})
            if shared["max_evaluations"] is None and shared["time_limit"] is None:
                raise InputError("give max_evaluations or time_limit, here or at the top")
            own = {key: value for key, value in entry.items() if key not in _SHARED}
            rows += [(row, shared) for row in rows_of(own, folder)]
    for labels in ([column.label for column in columns], [row.label for row, _ in rows]):
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise InputError(
                f"{twice!r} comes twice; put one of them in an entry of its own, with a label"
            )
    check_count(len(rows) * len(columns))
    is_lone = any(shared["runs"] * len(row.instances) == 1 for row, shared in rows)
    if is_lone and any(column.largest_population for column in columns):
        _log.warning("A bisection on one run says little; the GOMEA paper has runs = 50.")
    named = ((row, instance_names(row.instances, row.label), shared) for row, shared in rows)
    return [_cell(*row, column) for row in named for column in columns]


def _cell(row: Row, instances: Names, shared: dict[str, Any], column: _Column) -> tuple[Cell, Task]:
    arguments: dict[str, Any] = shared | {"initial": column.initial}
    names = cell_names(column.names, column.largest_population, instances, arguments)
    # What cannot be identified gets a name that no stored cell has.
    name = names.present.by + (uuid.uuid4().hex[:12] if names.present.doubt else "")
    own = {key: arguments.pop(key) for key in ("runs", "seed", "stop_at_optimum")}
    task = Task(
        column.algorithm,
        row.instances,
        largest_population=column.largest_population,
        arguments=arguments,
        names=names,
        **own,
    )
    return Cell(name, column.label, row.label, row.family, row.size), task


def _columns(entry: Entry) -> Iterator[_Column]:
    check_keys(entry, _ALGORITHM_KEYS, "name")
    names, initial, largest = axis(entry, "name"), entry.get("initial"), None
    if initial is not None:
        check_choice("initial", initial, ("gradient",))
    if switch("bisect", entry.get("bisect", False)):
        largest = whole_number(
            "largest_population", entry.get("largest_population", LARGEST_POPULATION), 2
        )
    elif "largest_population" in entry:
        raise InputError("largest_population needs bisect = true")
    for name, (settings, varied) in itertools.product(names, combinations(entry, "settings")):
        if is_object := isinstance(name, Algorithm):
            algorithm, name = _changed(name, settings), _object_label(name, names)
        else:
            algorithm = preset(name, **settings)
        if largest:
            check_bisectable(algorithm, (), None)
            if "population_size" in settings:
                raise InputError("bisection chooses the population_size, so give none")
        if "label" in entry:
            words = [label_of(entry), *[name] * (len(names) > 1), *assignments(varied)]
        else:
            words = [name, *assignments(settings), *["gradient"] * bool(initial)]
        label = " ".join(words)
        known = algorithm_names(algorithm, label) if is_object else preset_names(name, settings)
        yield _Column(label, algorithm, known, initial, largest)


def _changed(algorithm: Any, settings: dict[str, Any]) -> Algorithm:
    for setting in settings:
        check_choice("setting", setting, _settings_of(algorithm))
    return dataclasses.replace(algorithm, **settings) if settings else algorithm


def _object_label(algorithm: Algorithm, listed: list[Any]) -> str:
    """Its class, and the settings in which the listed objects of that class differ."""
    kin = [_settings_of(other) for other in listed if type(other) is type(algorithm)]
    own = _settings_of(algorithm)
    keys = [key for key in own if any(repr(other[key]) != repr(own[key]) for other in kin)]
    varied = {key: getattr(own[key], "__name__", own[key]) for key in keys}
    return " ".join([type(algorithm).__name__, *assignments(varied)])


def _settings_of(algorithm: Any) -> dict[str, Any]:
    fields = dataclasses.fields(algorithm) if dataclasses.is_dataclass(algorithm) else ()
    return {field.name: getattr(algorithm, field.name) for field in fields}


def _checked(shared: dict[str, Any]) -> dict[str, Any]:
    budget, seconds = shared["max_evaluations"], shared["time_limit"]
    check_limits(shared["target"], seconds)
    return shared | {
        "runs": whole_number("runs", shared["runs"], 1),
        "seed": whole_number("seed", shared["seed"], 0),
        "max_evaluations": None if budget is None else whole_number("max_evaluations", budget, 1),
        "time_limit": seconds and float(seconds),
        **{key: switch(key, shared[key]) for key in ("stop_at_optimum", "record_solutions")},
    }


def _entries(plan: Mapping[str, Any], key: str) -> list[Mapping[str, Any]]:
    entries = plan.get(key)
    if not (
        isinstance(entries, list | tuple)
        and entries
        and all(isinstance(e, Mapping) for e in entries)
    ):
        raise InputError(f"a sweep needs one or more tables [[{key}]]")
    return list(entries)


@contextlib.contextmanager
def _located(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
