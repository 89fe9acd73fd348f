"""Additive problems from tables, from counts of ones, and from clauses."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError, whole_number
from jaxlo.problems.base import Problem, alphabet_fields
from jaxlo.problems.constraints.constrained import constrained
from jaxlo.problems.structured.additive import additive
from jaxlo.problems.structured.clauses import from_literals
from jaxlo.problems.structured.dynamic_programming import best_banded_score
from jaxlo.problems.structured.graphs import check_genes
from jaxlo.problems.units import Units, finite_numbers, fixed_point


def from_tables(
    variables: Sequence[Sequence[int]] | np.ndarray,
    tables: Sequence[ArrayLike] | np.ndarray,
    *,
    n: int | None = None,
    alphabet: ArrayLike = 2,
    direction: str = "max",
    constraints: Any = None,
) -> Problem:
    """The sum of one table for each list of genes in `variables`.

    A table has one axis for each of its genes, or is flat with the first gene most significant.
    Where every list spans only a few neighbouring genes, the optimum is found and stored.
    `constraints` are as in `linear`.

    >>> int(from_tables([[0, 1], [1, 2]], [[0, 1, 2, 3], [5, 0, 0, 1]]).evaluate([1, 0, 0]))
    7
    """
    if len(variables) != len(tables) or not len(tables):
        raise InputError(
            f"there must be one table for each list of variables, and at least one: got "
            f"{len(tables)} tables and {len(variables)} lists"
        )
    if n is None and np.ndim(alphabet) == 1:
        n = np.size(alphabet)
    genes, lengths = _flatten("variables", variables)
    genes, n = check_genes("variables", genes, n)
    fields = alphabet_fields(alphabet, n)
    scopes = np.split(genes, np.cumsum(lengths)[:-1])
    flat, strides = [], []
    for i, (scope, table) in enumerate(zip(scopes, tables, strict=True)):
        values = finite_numbers(f"the entries of table {i}", table)
        shape = tuple(fields["alphabet"][scope].tolist())
        if values.shape not in (shape, (math.prod(shape),)):
            raise InputError(
                f"table {i} has the shape {values.shape}, but its genes need {shape} or "
                f"{math.prod(shape)} entries in a row"
            )
        flat.append(values.ravel())
        strides += [math.prod(shape[j + 1 :]) for j in range(len(shape))]
    total = sum(float(np.abs(values, dtype=float).max()) for values in flat)
    entries, scale = fixed_point(np.concatenate(flat), total)
    units = Units(direction, scale)
    scores = units.sign * entries
    bases = np.cumsum([0] + [len(values) for values in flat[:-1]])
    best = best_banded_score(scopes, np.split(scores, bases[1:]), fields["alphabet"])
    problem = additive(
        lengths,
        genes,
        np.array(strides, np.int64),
        bases,
        scores,
        name="tables",
        units=units,
        optimum=None if best is None else units.value(best).item(),
        ceiling=int(np.maximum.reduceat(scores, bases).sum()),
        **fields,
    )
    return constrained(problem, constraints)


def from_unitation(blocks: Sequence[tuple[np.ndarray, Sequence[float]]], n: int) -> Problem:
    """A sum over blocks of binary genes, each valued by its number of ones.

    Each item pairs blocks [m, k] of one length with their k + 1 values.
    """
    total = sum(len(genes) * float(np.abs(values).max()) for genes, values in blocks)
    table, scale = fixed_point(np.concatenate([values for _, values in blocks]), total)
    counts = [len(genes) for genes, _ in blocks]
    starts = np.cumsum([0] + [len(values) for _, values in blocks[:-1]])
    members = np.concatenate([genes.ravel() for genes, _ in blocks])
    return additive(
        np.repeat([genes.shape[1] for genes, _ in blocks], counts),
        members,
        np.ones_like(members),
        np.repeat(starts, counts),
        table,
        units=Units("max", scale),
        **alphabet_fields(2, n),
    )


def from_clauses(
    clauses: Sequence[Sequence[int]] | np.ndarray,
    weights: ArrayLike | None = None,
    *,
    n: int | None = None,
    hard: ArrayLike | None = None,
) -> Problem:
    """MaxSAT: minimise the weight of the unsatisfied clauses.

    Literals are written as in DIMACS: 3 says that gene 2 is 1, and -3 that it is 0. `hard`
    flags the clauses that a feasible solution must satisfy; their weights are ignored.

    >>> int(from_clauses([[1, -2], [2, 3], [-1]]).evaluate([1, 0, 0]))
    2
    """
    literals, lengths = _flatten("clauses", clauses)
    if (literals == 0).any():
        raise InputError("a literal cannot be 0: variables count from 1, as in DIMACS")
    if n is not None and np.abs(literals).max(initial=0) > whole_number("n", n, 1):
        raise InputError(f"a clause names variable {np.abs(literals).max()}, but n is {n}")
    _, n = check_genes("literals", np.abs(literals) - 1, n)
    costs = finite_numbers("weights", np.ones(len(lengths), int) if weights is None else weights)
    if costs.shape != lengths.shape or (costs < 0).any():
        raise InputError(f"weights must be {len(lengths)} numbers, none of them negative")
    are_hard = np.zeros(len(lengths), bool) if hard is None else np.asarray(hard)
    if are_hard.shape != lengths.shape or (are_hard.size and are_hard.dtype != bool):
        raise InputError(f"hard must be {len(lengths)} booleans, one for each clause")
    return from_literals(literals.astype(np.int32), lengths, costs, n, are_hard.astype(bool))


def _flatten(name: str, lists: Sequence[Sequence[int]] | np.ndarray) -> tuple[np.ndarray, ...]:
    """The items of all the lists in one array, and the lists' lengths."""
    try:
        lengths = np.array([len(items) for items in lists], np.int64)
    except TypeError as error:
        raise InputError(f"{name} must be a list of lists of whole numbers") from error
    flat = finite_numbers(name, [item for items in lists for item in items])
    if flat.ndim != 1:
        raise InputError(f"{name} must be a list of lists of whole numbers")
    return flat, lengths
