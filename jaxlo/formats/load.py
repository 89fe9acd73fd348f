"""`load`: a file or a spec to a problem."""

import itertools
import math
import numbers
import os
import re
from collections.abc import Callable
from pathlib import Path

from jaxlo.errors import FileError, InputError, check_choice
from jaxlo.formats.dimacs import dimacs_rows, read_cnf
from jaxlo.formats.graphs import read_ising, read_maxcut, read_sparse
from jaxlo.formats.knapsack import read_knapsack
from jaxlo.formats.nk import read_nk
from jaxlo.formats.routing import read_routing
from jaxlo.formats.sndlib import is_sndlib, read_sndlib
from jaxlo.formats.source import Row, Source
from jaxlo.formats.specs import GENERATORS, from_spec
from jaxlo.problems.base import Problem

READERS: dict[str, Callable[[Source], Problem]] = {
    "maxcut": read_maxcut,
    "nk": read_nk,
    "ising": read_ising,
    "cnf": read_cnf,
    "sparse": read_sparse,
    "knapsack": read_knapsack,
    "routing": read_routing,
    "sndlib": read_sndlib,
}
_SPEC = re.compile(r"[\w-]+:[^/\\]*")


def load(
    source: str | os.PathLike[str], format: str | None = None, *, capacity: float | None = None
) -> Problem:
    """A problem from an instance file, or from a spec such as "trap:n=640".

    The file's content decides its format, unless `format` names one. `capacity` is for the
    links of an SNDlib network that have none.

    >>> load("hiff:n=8").optimum
    32
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a spec, not {type(source).__name__}")
    if format is not None:
        check_choice("format", format, READERS)
    if capacity is not None and not (
        isinstance(capacity, numbers.Real) and 0 < capacity < math.inf
    ):
        raise InputError(f"capacity must be a positive number, not {capacity!r}")
    path = Path(source)
    is_spec = isinstance(source, str) and (source in GENERATORS or _SPEC.fullmatch(source))
    if is_spec and not os.path.isfile(path):
        if format is not None or capacity is not None:
            raise InputError(f"{source} is a spec, and only a file has a format or a capacity")
        return from_spec(str(source))
    text = Source(path)
    try:
        format = format or _detect(text)
        if capacity is not None and format != "sndlib":
            raise InputError(f"only the format sndlib takes a capacity, and this is {format}")
        problem = READERS[format](text) if capacity is None else read_sndlib(text, capacity)
        return problem.replace(name=path.name)
    except InputError as error:
        if isinstance(error, FileError):
            raise
        raise text.error(None, str(error)) from None


def _detect(source: Source) -> str:
    if is_sndlib(source):
        return "sndlib"
    if {".con", ".lfl"} & set(source.path.suffixes):
        raise source.error(None, "a routing problem is given by its .net file")
    first = next(dimacs_rows(source), None)
    if first is None:
        raise source.error(None, "the file holds no numbers")
    if first.cells[0].lower() == "p" and len(first.cells) > 1:
        if (kind := first.cells[1].lower()) not in READERS:
            raise source.error(
                first.line, f"the format {kind!r} is not one of {', '.join(READERS)}"
            )
        return kind
    head = list(itertools.islice(source.data_rows(), 3))
    widths = [sum(cell.lower() != "nan" for cell in row.cells) for row in head]
    if widths[:3] == [1, 1, 2] or (widths[:2] == [2, 2] and not _is_table(head)):
        return "knapsack"
    if widths == [1, 1, 1]:
        return "routing"
    if widths[:2] in ([1, 1], [2, 1]):
        return "ising"
    if widths[::2] == [2, 2] and _is_table(head):
        return "nk"
    if widths[:1] == [2]:
        on_diagonal = (
            row.cells[0] == row.cells[1] for row in source.data_rows() if len(row.cells) == 3
        )
        return "sparse" if ".sparse" in source.path.suffixes or any(on_diagonal) else "maxcut"
    raise source.error(
        first.line, f"this is not how any known format begins; name one of {', '.join(READERS)}"
    )


def _is_table(head: list[Row]) -> bool:
    """Whether k and k genes, and then k bits, follow the header."""
    if len(head) < 3 or set(head[2].cells[0]) - {"0", "1"}:
        return False
    return str(len(head[2].cells[0])) == head[1].cells[0] == str(len(head[1].cells) - 1)
