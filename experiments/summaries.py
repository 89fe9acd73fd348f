"""The kept results: a JSON file for each table, with a line for each cell."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxlo.analysis import median_interval

FOLDER = Path(__file__).parent / "summaries"
FORMAT, VERSION = "jaxlo summary", 1
_DIGITS = 6

Summary = dict[str, Any]


def figures(values: Any, **others: float) -> dict[str, Any]:
    """The mean, and the median between its 95% bounds. An infinite figure is null."""
    found = {"mean": np.mean(values), **median_interval(values)._asdict(), **others}
    found["median"] = found.pop("value")
    return {name: rounded(value) for name, value in found.items()}


def rounded(value: float) -> float | None:
    return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None


def read(name: str, folder: Path = FOLDER) -> Summary:
    summary = json.loads((folder / f"{name}.json").read_text())
    if (summary["format"], summary["version"]) != (FORMAT, VERSION):
        raise ValueError(f"{name}.json is not a {FORMAT} of version {VERSION}")
    return summary


def merge(folder: Path, name: str, cells: list[dict[str, Any]], making: dict[str, Any]) -> None:
    """New cells replace those of the same problem and algorithm. Each names its `making`."""
    old = read(name, folder) if (folder / f"{name}.json").exists() else {"cells": [], "made": []}
    makings = [making if own["command"] == making["command"] else own for own in old["made"]]
    pairs = [(cell, makings[cell["made"]]) for cell in old["cells"]] + [(c, making) for c in cells]
    pairs = list(
        {(c["problem"], c["genes"], c["algorithm"]): (c, own) for c, own in pairs}.values()
    )
    made = list({own["command"]: own for _, own in pairs}.values())
    cells = [cell | {"made": made.index(own)} for cell, own in pairs]
    folder.mkdir(parents=True, exist_ok=True)
    head = json.dumps({"format": FORMAT, "version": VERSION, "made": made}, indent=1)
    lines = ",\n".join(json.dumps(cell, separators=(",", ":")) for cell in cells)
    (folder / f"{name}.json").write_text(f'{head[:-2]},\n "cells": [\n{lines}\n]}}\n')
