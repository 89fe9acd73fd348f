"""From a sweep's TOML file, or the same as a dict, to its cells. See docs/experiments.md."""

import contextlib
import dataclasses
import inspect
import itertools
import logging
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import preset
from jaxlo.analysis.bisection import LARGEST_POPULATION, check_bisectable
from jaxlo.analysis.sweeps.cell import Task
from jaxlo.analysis.sweeps.identity import algorithm_identity, cell_name, former_identity
from jaxlo.analysis.sweeps.report import Cell
from jaxlo.engine.job import check_limits
from jaxlo.errors import FileError, InputError, check_choice, switch, whole_number
from jaxlo.formats.decoding import read_text
from jaxlo.formats.load import load
from jaxlo.formats.specs import GENERATORS, from_spec, parse_assignments
from jaxlo.problems.base import Problem

_MOST_CELLS = 10**5
_MOST_INSTANCES = 10**5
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
_SPEC_KEYS = ("spec", "label", "parameters", "instances", *_SHARED)
_FILE_KEYS = ("file", "label", "format", "capacity", "direction", *_SHARED)

_log = logging.getLogger("jaxlo")


class _Column(NamedTuple):
    label: str
    algorithm: Algorithm
    identity: Any  # what the plan says of it, which a new setting in a later release leaves alone
    former_identity: Any
    initial: str | None
    largest_population: int | None


class _Row(NamedTuple):
    label: str
    family: str
    size: int
    instances: tuple[str | Problem, ...]
    shared: dict[str, Any]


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
    _check_keys(plan, ("algorithms", "problems", *_SHARED))
    top = _checked({key: plan.get(key, usual) for key, usual in _SHARED.items()})
    columns: list[_Column] = []
    rows: list[_Row] = []
    for number, entry in enumerate(_entries(plan, "algorithms"), 1):
        with _located(f"algorithms, entry {number}"):
            columns += _columns(entry)
    for number, entry in enumerate(_entries(plan, "problems"), 1):
        with _located(f"problems, entry {number}"):
            _check_keys(entry, tuple(dict.fromkeys(_SPEC_KEYS + _FILE_KEYS)))
            shared = _checked({key: entry.get(key, value) for key, value in top.items()})
            if shared["max_evaluations"] is None and shared["time_limit"] is None:
                raise InputError("give max_evaluations or time_limit, here or at the top")
            rows += (
                _file_rows(entry, shared, folder) if "file" in entry else _spec_rows(entry, shared)
            )
    for labels in ([column.label for column in columns], [row.label for row in rows]):
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise InputError(
                f"{twice!r} comes twice; put one of them in an entry of its own, with a label"
            )
    _check_count(len(rows) * len(columns))
    is_lone = any(row.shared["runs"] * len(row.instances) == 1 for row in rows)
    if is_lone and any(column.largest_population for column in columns):
        _log.warning("A bisection on one run says little; the GOMEA paper has runs = 50.")
    return [_cell(row, column) for row in rows for column in columns]


def _cell(row: _Row, column: _Column) -> tuple[Cell, Task]:
    arguments: dict[str, Any] = row.shared | {"initial": column.initial}
    name, former_name = (
        cell_name(identity, column.largest_population, row.instances, arguments)
        for identity in (column.identity, column.former_identity)
    )
    own = {key: arguments.pop(key) for key in ("runs", "seed", "stop_at_optimum")}
    task = Task(
        column.algorithm,
        row.instances,
        largest_population=column.largest_population,
        arguments=arguments,
        former_name=former_name,
        **own,
    )
    return Cell(name, column.label, row.label, row.family, row.size), task


def _columns(entry: Mapping[str, Any]) -> Iterator[_Column]:
    _check_keys(entry, _ALGORITHM_KEYS, "name")
    names, initial, largest = _axis(entry, "name"), entry.get("initial"), None
    if initial is not None:
        check_choice("initial", initial, ("gradient",))
    if switch("bisect", entry.get("bisect", False)):
        largest = whole_number(
            "largest_population", entry.get("largest_population", LARGEST_POPULATION), 2
        )
    elif "largest_population" in entry:
        raise InputError("largest_population needs bisect = true")
    for name, (settings, varied) in itertools.product(names, _combinations(entry, "settings")):
        if isinstance(name, Algorithm):
            algorithm = _changed(name, settings)
            identities = algorithm_identity(algorithm), former_identity(algorithm)
            name = _object_label(name, names)
        else:
            algorithm, identities = preset(name, **settings), ([name, settings], [name, settings])
        if largest:
            check_bisectable(algorithm, (), None)
            if "population_size" in settings:
                raise InputError("bisection chooses the population_size, so give none")
        if "label" in entry:
            words = [_label(entry), *[name] * (len(names) > 1), *_assignments(varied)]
        else:
            words = [name, *_assignments(settings), *["gradient"] * bool(initial)]
        yield _Column(" ".join(words), algorithm, *identities, initial, largest)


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
    return " ".join([type(algorithm).__name__, *_assignments(varied)])


def _settings_of(algorithm: Any) -> dict[str, Any]:
    fields = dataclasses.fields(algorithm) if dataclasses.is_dataclass(algorithm) else ()
    return {field.name: getattr(algorithm, field.name) for field in fields}


def _spec_rows(entry: Mapping[str, Any], shared: dict[str, Any]) -> Iterator[_Row]:
    _check_keys(entry, _SPEC_KEYS, "spec")
    specs = _axis(entry, "spec")
    for spec, (parameters, varied) in itertools.product(specs, _combinations(entry, "parameters")):
        if isinstance(spec, Problem) and not parameters and "instances" not in entry:
            namesakes = [p for p in specs if isinstance(p, Problem) and p.name == spec.name]
            own = f"{spec.name} n={spec.size}" if len(namesakes) > 1 else spec.name
            yield _loaded_row(entry, spec, own, shared, len(specs))
            continue
        if not isinstance(spec, str):
            raise InputError(f"a spec is a text such as 'trap:k=5', not {spec!r}")
        kind, _, rest = (part.strip() for part in spec.partition(":"))
        if kind not in GENERATORS and Path(kind).suffix:
            raise InputError(f"{spec} is no spec; a path goes under the key file")
        given = parse_assignments([*filter(str.strip, rest.split(",")), *_assignments(parameters)])
        instances = [_spec(kind, given)]
        if "instances" in entry:
            check_choice("problem", kind, GENERATORS)
            if "seed" in given or "seed" not in inspect.signature(GENERATORS[kind]).parameters:
                raise InputError(f"instances vary the seed, and that of {spec} is fixed or absent")
            count = whole_number("instances", entry["instances"], 1, _MOST_INSTANCES)
            instances = [_spec(kind, given | {"seed": seed}) for seed in range(count)]
        size = from_spec(instances[0]).size
        label = _spec(kind, given)
        family = _spec(kind, {key: value for key, value in given.items() if key != "n"})
        if "label" in entry:
            others = _assignments({key: value for key, value in varied.items() if key != "n"})
            name, are_several = _label(entry), len(specs) > 1
            label = " ".join([name, *[spec] * are_several, *others, f"n={size}"])
            unsized = {k: v for k, v in given.items() if k != "n" and k not in parameters}
            family = " ".join([name, *[_spec(kind, unsized)] * are_several, *others])
        yield _Row(label, family, size, tuple(instances), shared)


def _file_rows(entry: Mapping[str, Any], shared: dict[str, Any], folder: Path) -> Iterator[_Row]:
    _check_keys(entry, _FILE_KEYS)
    files = _axis(entry, "file")
    for file in files:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"a file is a path, not {file!r}")
        problem = load(folder / file, entry.get("format"), capacity=entry.get("capacity"))
        problem = problem.toward(entry.get("direction", problem.direction))
        namesakes = [other for other in files if Path(str(other)).name == problem.name]
        own = str(file) if len(namesakes) > 1 else problem.name
        yield _loaded_row(entry, problem.replace(name=own), own, shared, len(files))


def _loaded_row(
    entry: Mapping[str, Any], problem: Problem, own: str, shared: dict[str, Any], count: int
) -> _Row:
    """`own` tells it from the others of its entry, which has `count` problems."""
    label, family = own, problem.name
    if "label" in entry:
        family = _label(entry)
        label = f"{family} {own}" if count > 1 else f"{family} n={problem.size}"
    return _Row(label, family, problem.size, (problem,), shared)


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


def _combinations(
    entry: Mapping[str, Any], key: str
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each choice of one value from every list in a table, and the part of it that varies."""
    table = entry.get(key, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a table, such as {{ n = [100, 200] }}")
    axes = [_axis(table, name) for name in table]
    for count, values in enumerate(itertools.product(*axes), 1):
        _check_count(count)
        chosen = dict(zip(table, values, strict=True))
        yield chosen, {name: chosen[name] for name in table if len(_axis(table, name)) > 1}


def _axis(table: Mapping[str, Any], key: str) -> list[Any]:
    given = table[key]
    given = given.tolist() if isinstance(given, np.ndarray) and given.ndim == 1 else given
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError(f"{key} is an empty list")
    return values


def _entries(plan: Mapping[str, Any], key: str) -> list[Mapping[str, Any]]:
    entries = plan.get(key)
    if not (
        isinstance(entries, list | tuple)
        and entries
        and all(isinstance(e, Mapping) for e in entries)
    ):
        raise InputError(f"a sweep needs one or more tables [[{key}]]")
    return list(entries)


def _check_keys(
    table: Mapping[str, Any], known: tuple[str, ...], needed: str | None = None
) -> None:
    for key in table:
        check_choice("key", key, known)
    if needed and needed not in table:
        raise InputError(f"{needed} is missing")


def _check_count(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(f"a sweep may have {_MOST_CELLS:,} cells")


def _label(entry: Mapping[str, Any]) -> str:
    if not isinstance(entry["label"], str) or not entry["label"].strip():
        raise InputError(f"a label is a text, not {entry['label']!r}")
    return entry["label"]


def _spec(kind: str, parameters: Mapping[str, Any]) -> str:
    return f"{kind}:{','.join(_assignments(parameters))}".removesuffix(":")


def _assignments(values: Mapping[str, Any]) -> list[str]:
    return [f"{key}={str(v).lower() if isinstance(v, bool) else v}" for key, v in values.items()]


@contextlib.contextmanager
def _located(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
