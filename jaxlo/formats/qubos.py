"""Readers for models in which each entry counts once: qbsolv's QUBO files and dimod's COO."""

import re
from collections.abc import Sequence

import numpy as np
import scipy

from jaxlo.formats.cells import Table
from jaxlo.formats.dimacs import dimacs_parts, header_cells
from jaxlo.formats.entries import (
    MOST_ENTRIES,
    Instances,
    check_count,
    quadratic_form,
    read_entries,
    refuse_repeats,
)
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source, is_number
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.structured.pairwise import ising

_VARTYPE = re.compile(r"#.*?vartype[ \t]*[:=][ \t,;\"]*(?:Vartype\.)?(\w+)", re.IGNORECASE)


def claim_qubo(outline: Outline) -> Claim | None:
    is_named = {".qubo", ".coo", ".bq"} & outline.suffixes and outline.begins(3)
    return Claim(Sure.POSSIBLE, "a QUBO") if is_named or _has_linear_terms(outline) else None


def claim_spins(outline: Outline) -> Claim | None:
    is_named = outline.begins(3) and {".coo", ".ising"} & outline.suffixes
    is_possible = is_named or _has_linear_terms(outline)
    return Claim(Sure.POSSIBLE, "a model on spins") if is_possible else None


def _has_linear_terms(outline: Outline) -> bool:
    """Whether lines `i i value` are more than a graph's stray self-loops."""
    if not outline.begins(3) or outline.pairs is None:
        return False
    loops = int((outline.pairs[:, 0] == outline.pairs[:, 1]).sum())
    if not loops or outline.nodes is None:
        return False
    values = outline.source.data[outline.source.data.widths > 2].columns(2)
    is_signed = outline.is_numbered and bool(values.begin_with("-").any())
    is_dimods = all(re.fullmatch(r"-?\d+\.\d{6}", text) for text in values[:100].texts())
    return is_signed or is_dimods or 2 * loops > len(outline.nodes)


def read_qubo(source: Source) -> Instances:
    form = "p qubo topology n diagonals couplers"
    header, table = dimacs_parts(source, f"the line '{form}'")
    if is_number(header.cells[0]):
        labels, ends, values = _read_bare(source, table)
        refuse_repeats(source, table, ends)
        return quadratic_form(labels, ends, values)
    cells, table = header_cells(source, header, form), table[1:]
    size = source.whole(header.line, cells[1], "the number of variables", 1, MOST_GENES)
    diagonals = source.whole(header.line, cells[2], "the number of diagonal entries", 0, size)
    couplers = source.whole(header.line, cells[3], "the number of couplers", 0, MOST_ENTRIES)
    labels, ends, values = read_entries(source, table, [range(size)])
    check_count(source, table, diagonals + couplers, "entries")
    refuse_repeats(source, table, ends)
    if (found := int((ends[:, 0] == ends[:, 1]).sum())) != diagonals:
        raise source.error(
            header.line, f"the header announces {diagonals} diagonal entries, but there are {found}"
        )
    return quadratic_form(labels, ends, values)


def read_coo(source: Source) -> Instances:
    """Entries of one pair add up, as they do in dimod."""
    line, vartype = declared_vartype(source) or (None, None)
    if vartype == "SPIN":
        return read_spins(source)
    if vartype is None:
        raise source.error(
            None, "no line '# vartype=SPIN' or BINARY; add it, or name the format spins or qubo"
        )
    if vartype != "BINARY":
        raise source.error(line, f"the vartype must be SPIN or BINARY, not {vartype}")
    return quadratic_form(*_read_bare(source, source.data))


def read_spins(source: Source) -> Instances:
    """The energy is the sum of h s and J s s, with the signs of dimod."""
    labels, ends, values = _read_bare(source, source.data)
    is_bias, biases = ends[:, 0] == ends[:, 1], np.zeros(len(labels), values.dtype)
    np.add.at(biases, ends[is_bias, 0], values[is_bias])
    couplings = scipy.sparse.coo_array((-values[~is_bias], ends[~is_bias].T), (len(labels),) * 2)
    return [lambda: ising(couplings, -biases).replace(labels=labels)]


def declared_vartype(source: Source) -> tuple[int, str] | None:
    if match := _VARTYPE.search(source.text, 0, 10_000):
        return source.text.count("\n", 0, match.start()) + 1, match[1].upper()
    return None


def _read_bare(source: Source, table: Table) -> tuple[Sequence[int], np.ndarray, np.ndarray]:
    """With no header, the variables are the indices that occur."""
    if not len(table):
        raise source.error(None, "the file holds no entries")
    _, ends, values = read_entries(source, table, [range(MOST_GENES)])
    indices, genes = np.unique(ends, return_inverse=True)
    labels = range(len(indices)) if indices[-1] < len(indices) else tuple(indices.tolist())
    return labels, genes.reshape(-1, 2), values
