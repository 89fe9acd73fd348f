"""A sweep on disk: a list of cells, and a result file for each. docs/storage.md describes it."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path

from jaxlo.analysis.sweeps.identity import NAME_LENGTH
from jaxlo.analysis.sweeps.report import Cell, Sweep
from jaxlo.core.errors import FileError
from jaxlo.storage.archive import DamagedError, replacing, too_new
from jaxlo.storage.result import Result
from jaxlo.storage.result_file import load_result, write_result

NAME = "sweep.json"
FORMAT, VERSION = "jaxlo sweep", 1
_CELLS = "cells"
_LISTED = ("name", "algorithm", "problem", "family", "size")


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The sweep in a folder, as far as it has got."""
    return Sweep(tuple(with_stored(Path(path), cell) for cell in _listed(Path(path))))


def begin(folder: Path, cells: Sequence[Cell]) -> None:
    """List the cells. The files of cells that an earlier plan had stay where they are."""
    if (folder / NAME).exists():
        _listed(folder)
    elif not any(folder.glob(f"{_CELLS}/{'[0-9a-f]' * NAME_LENGTH}*.npz")) and (
        found := _visible(folder)
    ):
        raise FileError(f"{folder} holds {found[0]} and is no sweep; name another folder")
    entries = [{key: getattr(cell, key) for key in _LISTED} for cell in cells]
    manifest = {"format": FORMAT, "version": VERSION, "cells": entries}
    write_text(folder / NAME, json.dumps(manifest, indent=1))
    (folder / _CELLS).mkdir(exist_ok=True)


def with_stored(folder: Path, cell: Cell) -> Cell:
    """A damaged file counts as a failure, so the cell is run again."""
    result, error = _files(folder, cell.name)
    if result.exists():
        try:
            return dataclasses.replace(cell, result=load_result(result))
        except DamagedError as damage:
            return dataclasses.replace(cell, error=str(damage))
    text = error.read_text("utf-8", "replace") if error.exists() else None
    return dataclasses.replace(cell, error=text)


def store(folder: Path, cell: Cell, outcome: Result | str) -> Cell:
    result, error = _files(folder, cell.name)
    if isinstance(outcome, str):
        write_text(error, outcome)
        return dataclasses.replace(cell, error=outcome)
    write_result(result, outcome)
    error.unlink(missing_ok=True)
    return dataclasses.replace(cell, result=outcome, error=None)


def newest(folder: Path, start: str) -> str | None:
    """Of the stored cells whose names begin like this."""
    files = sorted(folder.glob(f"{_CELLS}/{start}*.npz"), key=lambda file: file.stat().st_mtime_ns)
    return files[-1].stem if files else None


def rename(folder: Path, old: str, new: str) -> None:
    os.replace(_files(folder, old)[0], _files(folder, new)[0])


def write_tables(folder: Path, sweep: Sweep) -> None:
    for name, text in ({"runs.csv": sweep.runs().csv()} | sweep.summary().files("summary")).items():
        write_text(folder / name, text)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _listed(folder: Path) -> list[Cell]:
    path = folder / NAME
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        if manifest["version"] <= VERSION:
            cells = [Cell(*(entry[key] for key in _LISTED)) for entry in manifest["cells"]]
            if not cells or not all(cell.name.isalnum() for cell in cells):
                raise ValueError("its list of cells is wrong")
            return cells
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise FileError(
            f"{path}: damaged, or not a {FORMAT} ({error}). Delete it, and run the sweep again: "
            "it keeps its finished cells"
        ) from error
    raise too_new(path, manifest["version"], VERSION)


def _files(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / _CELLS / f"{name}.npz", folder / _CELLS / f"{name}.error.txt"


def _visible(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
