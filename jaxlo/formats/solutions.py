"""The reader for files of solutions."""

import itertools
import json
import re
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from jaxlo.core.errors import InputError
from jaxlo.formats.routing import read_routes
from jaxlo.formats.source import MOST_TITLE_LINES, Source, shown
from jaxlo.formats.spreadsheet import spreadsheet
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.routing import Routing

_COLUMNS = ("label", "value")


def values_in(path: Path, problem: Problem) -> list[tuple[int | float, bool]]:
    """The value of each solution in a file, and whether it is feasible."""
    source = Source(path)
    if isinstance(problem, Routing) and _holds_routes(source):
        lost, feasible = problem.network.lost_flow(read_routes(source, problem.network))
        return [(float(lost), feasible)]
    solutions = _read_solutions(source, problem)
    return list(
        zip(problem.evaluate(solutions).tolist(), map(problem.feasible, solutions), strict=True)
    )


def _holds_routes(source: Source) -> bool:
    widths = [len(row.cells) for row in itertools.islice(source.data_rows(), 3)]
    return ".lfl" in source.path.suffixes or (widths[:2] == [1, 1] and widths[2:] > [1])


def _read_solutions(source: Source, problem: Problem) -> np.ndarray:
    """uint8 [count, n], from JSON, labels with values, or lines of digits."""
    is_json = source.text.lstrip()[:1] in ("[", "{")
    if is_json:
        found = _from_json(source)
    elif _has_labels(source):
        found = _from_labels(source, problem)
    else:
        found = _from_rows(source, problem.size)
    if not found:
        raise source.error(None, "the file holds no solution")
    solutions = []
    for line, genes in found:
        try:
            solutions.append(problem.check_solutions(genes).reshape(-1, problem.size))
        except InputError as error:
            raise source.error(line, str(error)) from None
    return np.concatenate(solutions)


def _from_json(source: Source) -> list[tuple[int | None, Any]]:
    """A solution, a list of them, or what `jaxlo solve --json` prints."""
    try:
        content = json.loads(source.text)
        if isinstance(content, dict):
            content = [run["best_solution"] for run in content["runs"]]
    except json.JSONDecodeError as error:
        raise source.error(error.lineno, f"not valid JSON: {error.msg}") from None
    except (KeyError, TypeError, RecursionError):
        raise source.error(
            None, "expected a list of genes, or the output of jaxlo solve --json"
        ) from None
    return [(None, content)]


def _has_labels(source: Source) -> bool:
    head = itertools.islice(filter(str.strip, source.lines()), MOST_TITLE_LINES + 1)
    return any(set(_COLUMNS) <= set(re.split(r"[\s,;]+", line.lower())) for line in head)


def _from_labels(source: Source, problem: Problem) -> list[tuple[int | None, Any]]:
    """The file solution.csv of `solve`, with its rows and columns in any order."""
    names = [normalize("NFC", str(x).strip()) for x in problem.labels or range(problem.size)]
    genes = {name: gene for gene, name in enumerate(names)}
    rows, header = iter(spreadsheet(source).table), [""]
    while not set(_COLUMNS) <= set(header):
        header = [cell.lower() for cell in source.take(rows, "the header 'label,value'").cells]
    values: dict[int, int] = {}
    for row in rows:
        cells = source.expect(row, len(header), f"the columns {', '.join(header)}")
        name, value = (normalize("NFC", cells[header.index(column)]) for column in _COLUMNS)
        # An apostrophe keeps a spreadsheet from running a label, and a data frame writes 1 as 1.0.
        spellings = (name, name.removeprefix("'").strip(), re.sub(r"[.,]0+$", "", name))
        gene = next((genes[spelling] for spelling in spellings if spelling in genes), None)
        if gene is None or gene in values:
            cause = f"is no label of {problem.name}" if gene is None else "comes twice"
            raise source.error(row.line, f"{shown(name)} {cause}")
        values[gene] = source.whole(row.line, value, "a gene", 0, 255)
    if missing := [name for gene, name in enumerate(names) if gene not in values]:
        raise source.error(source.last_line, f"the label {shown(missing[0])} has no value")
    return [(None, [values[gene] for gene in range(problem.size)])]


def _from_rows(source: Source, size: int) -> list[tuple[int | None, Any]]:
    rows = []
    for line, cells in source.data_rows():
        # A single gene has at most three digits.
        is_string = (
            len(cells) == 1 and cells[0].isdigit() and (len(cells[0]) > 3 or len(cells[0]) == size)
        )
        genes = list(cells[0]) if is_string else cells
        rows.append((line, [source.whole(line, gene, "a gene", 0, 255) for gene in genes]))
    if len(rows) == size and all(len(genes) == 1 for _, genes in rows):  # one gene on each line
        return [(None, [genes[0] for _, genes in rows])]
    return list(rows)
