"""A problem as an objective and rows, which is the form that constraint weighting searches."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxlo.problems.constraints.constrained import Constrained
from jaxlo.problems.constraints.penalties import is_stiff, split_penalties
from jaxlo.problems.constraints.relaxation import relaxed
from jaxlo.problems.constraints.rows import NO_BOUND, Rows
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.padding import padded
from jaxlo.problems.structured.additive import Additive
from jaxlo.problems.structured.clauses import HeavyClauses
from jaxlo.problems.structured.linear import Linear, linear_scores
from jaxlo.problems.structured.quadratic import Quadratic


class Guide(NamedTuple):
    """It only steers a search. What that finds is evaluated on the problem itself."""

    objective: Landscape
    rows: Rows


class Clauses(NamedTuple):
    matrix: "scipy.sparse.csr_array"  # int64 [m, n]: 1 for a gene, and -1 for its negation
    lower: np.ndarray  # int64 [m]: the activity from which a clause holds
    costs: np.ndarray  # int64 [m]
    is_hard: np.ndarray  # bool [m]


def has_guide(problem: Landscape) -> bool:
    is_stated = isinstance(problem, Constrained) and problem.has_structure
    return is_stated or getattr(problem, "guide", None) is not None


def guide_of(problem: Landscape) -> Guide:
    """Traced. If the problem has none, it is its own objective, under no rows."""
    if isinstance(problem, Constrained):
        costs = problem.relaxation and problem.relaxation.costs
        return Guide(costs or problem.objective, problem.rows)
    if has_guide(problem):
        return problem.guide  # type: ignore[attr-defined]
    none = np.zeros(0, np.int64)
    rows = Rows.of(scipy.sparse.csr_array((0, problem.size), dtype=np.int64), none, none)
    return Guide(problem, jax.tree.map(jax.numpy.asarray, rows))


def with_guides(problems: Sequence[Landscape], seconds: float = math.inf) -> list[Landscape]:
    """For a program: with the constraints that clauses or penalty terms imply, if all have some.

    Stated ones get their relaxation, within so many seconds.
    """
    if all(isinstance(problem, Constrained) for problem in problems):
        return [_with_relaxation(problem, seconds / len(problems)) for problem in problems]
    guides = []
    for problem in problems:
        if (guide := _implied(problem)) is None:
            return _unguided(problems)
        guides.append(guide)
    objectives = padded([guide.objective for guide in guides])
    if len({tuple(map(np.shape, jax.tree.leaves(one))) for one in objectives}) > 1:
        return _unguided(problems)
    count = max(len(guide.rows.lower) for guide in guides)
    entries = max(len(guide.rows.members) for guide in guides)
    return [
        problem.replace(guide=Guide(objective, guide.rows.grown(count, entries)))
        for problem, objective, guide in zip(problems, objectives, guides, strict=True)
    ]


def clauses_of(problem: Landscape) -> Clauses | None:
    if isinstance(problem, HeavyClauses):
        soft, hard = _clauses(problem.soft), _clauses(problem.hard)
        assert soft and hard
        columns = zip(soft[1:], hard._replace(is_hard=hard.costs > 0)[1:], strict=True)
        matrix = scipy.sparse.vstack([soft.matrix, hard.matrix], format="csr")
        return Clauses(matrix, *map(np.concatenate, columns))
    is_possible = isinstance(problem, Additive) and problem.binary and problem.ceiling == 0
    return _clauses(problem) if is_possible else None


def _unguided(problems: Sequence[Landscape]) -> list[Landscape]:
    """Penalties that tell no rows still call for other shares of the methods."""
    if all(isinstance(problem, Quadratic) and is_stiff(problem) for problem in problems):
        return [problem.replace(is_stiff=True) for problem in problems]
    return list(problems)


def _with_relaxation(problem: Any, seconds: float) -> Landscape:
    if not problem.has_structure:
        return problem
    return problem.replace(relaxation=relaxed(problem.objective, problem.stated, seconds))


def _implied(problem: Landscape) -> Guide | None:
    if isinstance(problem, Quadratic):
        found = split_penalties(problem)
        return found and Guide(*found)
    clauses = clauses_of(problem)
    return clauses and _guide_for(clauses)


def _clauses(problem: Any) -> Clauses | None:
    """A clause is a term that costs something at its lowest index alone."""
    starts, (genes, strides) = problem.terms[:, 0], problem.members[: problem.terms[-1, 0]].T
    shape = (len(starts) - 1, problem.size)
    matrix = scipy.sparse.csr_array((strides.astype(np.int64), genes.copy(), starts.copy()), shape)
    owners = np.repeat(np.arange(shape[0]), np.diff(starts))
    lowest, highest = (
        np.bincount(owners, part(strides, 0), shape[0]).astype(np.int64)
        for part in (np.minimum, np.maximum)
    )
    bases, nonzeros = problem.terms[:-1, 1], np.cumsum(problem.table != 0)
    costs = -problem.table[bases + lowest]
    if (nonzeros[bases + highest] > nonzeros[bases + lowest]).any() or (costs < 0).any():
        return None
    width = problem.units.value_bits
    return Clauses(matrix, lowest + 1, costs, costs >> (63 if width is None else width) > 0)


def _guide_for(clauses: Clauses) -> Guide:
    """Soft clauses of one literal make the objective, and the others stay rows."""
    matrix, lower, costs, is_hard = clauses
    lengths = np.diff(matrix.indptr)
    is_unit = (lengths == 1) & ~is_hard
    places, gains = matrix.indptr[:-1][is_unit], np.zeros(matrix.shape[1], np.int64)
    np.add.at(gains, matrix.indices[places], np.sign(matrix.data[places]) * costs[is_unit])
    is_idle = is_unit | (costs == 0) | (lengths == 0)
    matrix.data[np.repeat(is_idle, lengths)] = 0
    upper, prices = np.full(len(lower), NO_BOUND), np.where(is_hard | is_idle, 0, costs)
    objective: Linear = linear_scores(gains)
    return Guide(objective, Rows.of(matrix, np.where(is_idle, -NO_BOUND, lower), upper, prices))
