"""From a sweep's TOML file, or the same as a dict, to its cells. See docs/experiments.md."""

import contextlib
import dataclasses
import inspect
import itertools
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import preset
from jaxlo.analysis.bisection import LARGEST_POPULATION, check_bisectable
from jaxlo.analysis.sweeps.cell import Task
from jaxlo.analysis.sweeps.report import Cell
from jaxlo.engine.job import check_limits
from jaxlo.errors import FileError, InputError, check_choice, switch, whole_number
from jaxlo.formats.decoding import read_text
from jaxlo.formats.load import load
from jaxlo.formats.specs import GENERATORS, from_spec, parse_assignments
from jaxlo.problems.base import Problem
from jaxlo.problems.fingerprints import digest_of, function_digest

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
_FILE_KEYS = ("file", "label", "format", "capacity", *_SHARED)


class _Column(NamedTuple):
    label: str
    algorithm: Algorithm
    identity: Any  # what the plan says of it, which a new setting in a later release leaves alone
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
    columns: list[_Column] = []
    rows: list[_Row] = []
    for number, entry in enumerate(_entries(plan, "algorithms"), 1):
        with _located(f"algorithms, entry {number}"):
            columns += _columns(entry)
    for number, entry in enumerate(_entries(plan, "problems"), 1):
        with _located(f"problems, entry {number}"):
            shared = _checked(
                {key: entry.get(key, plan.get(key, usual)) for key, usual in _SHARED.items()}
            )
            rows += (
                _file_rows(entry, shared, folder) if "file" in entry else _spec_rows(entry, shared)
            )
    for labels in ([column.label for column in columns], [row.label for row in rows]):
        if len(set(labels)) < len(labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise InputError(f"{twice!r} comes twice; give one of them another label")
    _check_count(len(rows) * len(columns))
    return [_cell(row, column) for row in rows for column in columns]


def _cell(row: _Row, column: _Column) -> tuple[Cell, Task]:
    arguments: dict[str, Any] = row.shared | {"initial": column.initial}
    sources = [p if isinstance(p, str) else [p.fingerprint(), p.optimum] for p in row.instances]
    identity = [column.identity, column.largest_population, sources, arguments]
    name = digest_of([json.dumps(identity, sort_keys=True, default=repr)])[:20]
    own = {key: arguments.pop(key) for key in ("runs", "seed", "stop_at_optimum")}
    task = Task(
        column.algorithm,
        row.instances,
        largest_population=column.largest_population,
        arguments=arguments,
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
            code = [
                function_digest(f)
                for f in vars(type(name)).values()
                if inspect.isfunction(f) and not f.__name__.startswith("__")
            ]
            identity, name = [repr(algorithm), *code], type(name).__name__
        else:
            algorithm, identity = preset(name, **settings), [name, settings]
        if largest:
            check_bisectable(algorithm, (), None)
            if "population_size" in settings:
                raise InputError("bisection chooses the population_size, so give none")
        if "label" in entry:
            words = [_label(entry), *[name] * (len(names) > 1), *_assignments(varied)]
        else:
            words = [name, *_assignments(settings), *["gradient"] * bool(initial)]
        yield _Column(" ".join(words), algorithm, identity, initial, largest)


def _changed(algorithm: Any, settings: dict[str, Any]) -> Algorithm:
    for setting in settings:
        check_choice("setting", setting, (field.name for field in dataclasses.fields(algorithm)))
    return dataclasses.replace(algorithm, **settings)


def _spec_rows(entry: Mapping[str, Any], shared: dict[str, Any]) -> Iterator[_Row]:
    _check_keys(entry, _SPEC_KEYS, "spec")
    specs = _axis(entry, "spec")
    for spec, (parameters, varied) in itertools.product(specs, _combinations(entry, "parameters")):
        if isinstance(spec, Problem) and not parameters and "instances" not in entry:
            yield _loaded_row(entry, spec, shared, len(specs))
            continue
        if not isinstance(spec, str):
            raise InputError(f"a spec is a text such as 'trap:k=5', not {spec!r}")
        kind, _, rest = (part.strip() for part in spec.partition(":"))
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
            family = " ".join([_label(entry), *[spec] * (len(specs) > 1), *others])
            label = f"{family} n={size}"
        yield _Row(label, family, size, tuple(instances), shared)


def _file_rows(entry: Mapping[str, Any], shared: dict[str, Any], folder: Path) -> Iterator[_Row]:
    _check_keys(entry, _FILE_KEYS)
    files = _axis(entry, "file")
    for file in files:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"a file is a path, not {file!r}")
        problem = load(folder / file, entry.get("format"), capacity=entry.get("capacity"))
        yield _loaded_row(entry, problem, shared, len(files))


def _loaded_row(
    entry: Mapping[str, Any], problem: Problem, shared: dict[str, Any], count: int
) -> _Row:
    family = _label(entry) if "label" in entry else problem.name
    own = problem.name if count > 1 else f"n={problem.size}"
    label = f"{family} {own}" if "label" in entry else family
    return _Row(label, family, problem.size, (problem,), shared)


def _checked(shared: dict[str, Any]) -> dict[str, Any]:
    budget, seconds = shared["max_evaluations"], shared["time_limit"]
    if budget is None and seconds is None:
        raise InputError("give max_evaluations or time_limit, here or at the top")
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
    values = list(table[key]) if isinstance(table[key], list | tuple | range) else [table[key]]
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
