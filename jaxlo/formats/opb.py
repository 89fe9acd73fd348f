"""The reader for OPB, the format of the pseudo-Boolean competitions: linear problems only."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source, number_array, shown
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.constrained import constrained
from jaxlo.problems.constraints.stated import NamedRows
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.structured.linear import affine

_NUMBER, _NAME = r"[+-]?\s*[0-9]+(?:\.[0-9]+)?", r"[A-Za-z_][\w\[\]]*"
_TERM = re.compile(rf"\s*(?:\+\s*)?({_NUMBER})(?:\s*\*\s*|\s+|(?=[x~]))(~?)({_NAME})")
_COMMENT = re.compile(r"^[^\S\n]*\*.*", re.MULTILINE)
_OBJECTIVE = re.compile(r"\s*(min|max)\s*:", re.IGNORECASE)
_RELATION = re.compile(rf"\s*(>=|<=|=)\s*({_NUMBER})\s*")
_START = re.compile(rf"\s*((min|max|soft)\s*:|({_NUMBER}\s*\*?\s*(~?x[0-9]+\s*)+)+[<>=])")
_SAMPLED = 2**20  # characters


class _Sum(NamedTuple):
    names: list[str]
    coefficients: list[int | float]
    constant: int | float
    rest: str  # what follows the terms


def claim_opb(outline: Outline) -> Claim | None:
    text = outline.source.text[:_SAMPLED]
    is_found = "#variable=" in text[:200] or (";" in text and _START.match(_COMMENT.sub("", text)))
    return Claim(Sure.DISTINCT, "an OPB file") if is_found else None


def read_opb(source: Source) -> Problem:
    """With no objective, every feasible solution is optimal."""
    objective, direction = _Sum([], [], 0, ""), "min"
    sums, lines, bounds = [], [], []
    for number, (line, text) in enumerate(_statements(source)):
        if found := _OBJECTIVE.match(text):
            if number:
                raise source.error(line, "the objective must come first, and only once")
            objective, direction = _sum(source, line, text[found.end() :]), found[1].lower()
            if objective.rest.strip():
                raise source.error(line, _cause(objective))
            continue
        sums.append(own := _sum(source, line, text))
        if not (found := _RELATION.fullmatch(own.rest)):
            raise source.error(line, _cause(own))
        bound = source.number(line, _plain(found[2]), "the bound") - own.constant
        bounds.append(
            (-np.inf if found[1] == "<=" else bound, np.inf if found[1] == ">=" else bound)
        )
        lines.append(f"the constraint on line {line}")
    if _announced(source, "constraint") not in (None, len(sums)):
        cause = (
            f"announces {_announced(source, 'constraint')} constraints, but there are {len(sums)}"
        )
        raise source.error(source.last_line, f"the header {cause}")
    labels, genes = _genes(source, [name for own in (objective, *sums) for name in own.names])
    rows = np.repeat(np.arange(len(sums) + 1), [len(own.names) for own in (objective, *sums)])
    values = number_array([value for own in (objective, *sums) for value in own.coefficients])
    matrix = scipy.sparse.csr_array((values, (rows, genes)), (len(sums) + 1, len(labels)))
    problem = affine(matrix[[0]].toarray()[0], objective.constant, direction).replace(labels=labels)
    low, high = np.array(bounds, object).reshape(-1, 2).T
    return constrained(problem, NamedRows(matrix[1:], low, high, lines) if sums else None)


def _statements(source: Source) -> Iterator[tuple[int, str]]:
    """Each with the line on which it begins."""
    *texts, rest = _COMMENT.sub("", source.text.replace("\u2212", "-")).split(";")
    if rest.strip():
        raise source.error(source.last_line, "the last statement lacks its ';'")
    line = 1
    for text in texts:
        if text.strip():
            yield line + text[: -len(text.lstrip())].count("\n"), text
        line += text.count("\n")


def _sum(source: Source, line: int, text: str) -> _Sum:
    names, coefficients, constant, place = [], [], 0.0 if "." in text else 0, 0
    while term := _TERM.match(text, place):
        value = source.number(line, _plain(term[1]), "the coefficient")
        names.append(term[3])
        coefficients.append(-value if term[2] else value)  # ~x is 1 - x
        constant, place = constant + value * bool(term[2]), term.end()
    return _Sum(names, coefficients, constant, text[place:])


def _plain(number: str) -> str:
    return "".join(number.split()).removeprefix("+")


def _cause(own: _Sum) -> str:
    rest = own.rest.strip()
    if rest.startswith(("soft", "[")):
        return "soft constraints, as in WBO files, are not supported"
    if own.names and re.match(rf"\*?\s*~?{_NAME}(?!\s*:)", rest) and rest[:3] not in ("min", "max"):
        return f"a product of variables, at {shown(rest)}, is not linear"
    return f"expected a term such as +3 x1, or a bound and ';', but found {shown(rest)}"


def _announced(source: Source, what: str) -> int | None:
    found = re.match(rf"\s*\*.*#{what}=\s*([0-9]+)", source.text)
    return int(found[1]) if found else None


def _genes(source: Source, names: list[str]) -> tuple[tuple[str, ...], list[int]]:
    """The labels, and the gene of each name. Gene 0 is x1, if all names are of that kind."""
    labels, size = tuple(dict.fromkeys(names)), _announced(source, "variable")
    if all(re.fullmatch("x[1-9][0-9]{0,17}", name) for name in labels):
        last = max((int(name[1:]) for name in labels), default=0)
        if size is not None and last > size:
            raise source.error(None, f"the header announces {size} variables, but one is x{last}")
        size = source.whole(1, str(size or last), "the number of variables", 1, MOST_GENES // 10)
        labels = tuple(f"x{number + 1}" for number in range(size))
    genes = {name: gene for gene, name in enumerate(labels)}
    return labels, [genes[name] for name in names]
