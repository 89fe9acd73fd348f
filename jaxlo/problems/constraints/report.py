"""Which constraints a solution breaks, in words."""

import jax
import numpy as np

from jaxlo.problems.constraints.constrained import Constrained
from jaxlo.problems.constraints.guides import clauses_of
from jaxlo.problems.constraints.stated import constraint_parts
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.own.host import HostFunction
from jaxlo.problems.structured.knapsack import Knapsack

_MOST_NAMED = 100


def broken_constraints(problem: Landscape, solution: np.ndarray) -> tuple[str, ...]:
    """For an infeasible solution uint8 [n]: the first hundred, and how many more there are."""
    found = _all_broken(problem, solution)
    more = len(found) - _MOST_NAMED
    return (*found[:_MOST_NAMED], *[f"{more:,} more"] * (more > 0))


def in_brief(broken: tuple[str, ...]) -> str:
    return "; ".join(broken[:3]) + "; and others" * (len(broken) > 3)


def _all_broken(problem: Landscape, solution: np.ndarray) -> list[str]:
    if isinstance(problem, Knapsack):
        return ["the items weigh more than the capacity"]
    if isinstance(problem, Constrained | HostFunction) and problem.stated:
        found = problem.stated.broken_rows(solution)
        for function in problem.stated.functions:
            name = getattr(function, "__name__", "the function")
            for place, value in enumerate(_values(problem, function, solution)):
                if not value <= 0:
                    found.append(f"value {place} of {name} is {value:.12g}, and must be at most 0")
        return found
    if (clauses := clauses_of(problem)) is None:
        return []
    matrix = clauses.matrix
    rows = np.flatnonzero(clauses.is_hard & (matrix @ solution.astype(np.int64) < clauses.lower))
    literals = np.sign(matrix.data) * (matrix.indices + 1)
    spans = (literals[matrix.indptr[row] : matrix.indptr[row + 1]] for row in rows)
    return [f"the hard clause [{' '.join(map(str, own[own != 0]))}] is false" for own in spans]


def _values(problem: Landscape, function: object, solution: np.ndarray) -> np.ndarray:
    assert callable(function)
    if isinstance(problem, HostFunction):
        return problem.calls.constraint_values(function, solution[None]).ravel()
    with jax.enable_x64(True):
        parts = constraint_parts(function(jax.numpy.asarray(solution, np.int32)))
        return np.concatenate([np.asarray(part, float).ravel() for part in parts])
