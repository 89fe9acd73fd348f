"""What the linear relaxation tells a search: where to start, and the reduced costs.

Those are the objective less the equalities, each times its dual value. They rank the feasible
solutions as the objective does. But a gene's own gain then tells what it is worth once the
equalities are mended, which its cost alone does not.
"""

import time
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlo.problems.constraints.penalties import weight_matrix
from jaxlo.problems.constraints.stated import Stated
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.linear import Linear
from jaxlo.problems.structured.quadratic import Quadratic

FRACTION_BITS = 7
_MOST_ENTRIES, _MOST_ITERATIONS, _MOST_WORK = 2**20, 10_000, 2**31  # the last is their product
_FINENESS, _LARGEST_TOTAL = 16, 2.0**59
_TANGENTS = 3


class Relaxation(NamedTuple):
    optimum: Any  # int32 [n], with FRACTION_BITS; -1 where it is not known
    costs: Linear | None  # the reduced ones, of a linear objective


def relaxed(objective: Landscape, stated: Stated, seconds: float) -> Relaxation | None:
    """It tells nothing where the objective is flat, or where it takes too long.

    A quadratic objective gives way to its tangent: at the centre, and then at each optimum in turn.
    """
    deadline, optimum, costs = time.perf_counter() + seconds, None, None
    if isinstance(objective, Linear):
        found = _solved(objective.gains, objective.alphabet - 1, stated, deadline)
        optimum, costs = (
            (found[0], _reduced(objective, stated, found[1])) if found else (None, objective)
        )
    elif isinstance(objective, Quadratic):
        weights, tops = weight_matrix(objective), np.ones(objective.size)
        for _ in range(_TANGENTS):
            slopes = objective.linear + weights @ (tops / 2 if optimum is None else optimum)
            found = _solved(slopes, tops, stated, deadline)
            optimum = found[0] if found else optimum
    else:
        return None
    fixed = np.full(objective.size, -1) if optimum is None else np.rint(optimum * 2**FRACTION_BITS)
    return Relaxation(fixed.astype(np.int32), costs)


def _is_exact(stated: Stated) -> np.ndarray:
    """bool [m]: the equalities of whole numbers."""
    return (stated.lower == stated.upper) & (stated.scales == 1)


def _reduced(objective: Linear, stated: Stated, duals: np.ndarray) -> Linear:
    equalities = stated.matrix[np.flatnonzero(_is_exact(stated))]
    sizes = np.abs(objective.gains) + abs(equalities).T @ (np.abs(duals) + 1)
    fineness = int(min(_FINENESS, _LARGEST_TOTAL / (sizes @ np.maximum(objective.alphabet - 1, 1))))
    if not (fineness and len(duals)):
        return objective
    gains = fineness * objective.gains - equalities.T @ np.rint(fineness * duals).astype(np.int64)
    return objective.replace(gains=gains, constant=np.int64(0))


def _solved(
    gains: np.ndarray, tops: np.ndarray, stated: Stated, deadline: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimum, float64 [n], and the exact rows' duals, float64, in the units of the gains."""
    seconds, is_exact = deadline - time.perf_counter(), _is_exact(stated)
    if seconds <= 0 or not gains.any() or stated.matrix.nnz > _MOST_ENTRIES:
        return None
    matrix, unit = stated.matrix / stated.scales[:, None], float(np.abs(gains).max())
    matrix, (low, high) = scipy.sparse.csr_array(matrix), stated.bounds.T
    has_low, has_high = (np.flatnonzero(np.isfinite(b) & ~is_exact) for b in (low, high))
    iterations = min(_MOST_ITERATIONS, _MOST_WORK // max(matrix.nnz, 1))
    found = scipy.optimize.linprog(
        -gains / unit,
        scipy.sparse.vstack([matrix[has_high], -matrix[has_low]]),
        np.append(high[has_high], -low[has_low]),
        matrix[np.flatnonzero(is_exact)],
        stated.lower[is_exact],
        np.stack([0 * tops, tops], axis=1),
        method="highs-ds",
        options={"maxiter": iterations, "time_limit": seconds},
    )
    return (found.x.clip(0, tops), -unit * found.eqlin.marginals) if found.success else None
