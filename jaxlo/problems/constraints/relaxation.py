"""What the linear relaxation tells a search: where to start, and the reduced costs.

Those are the objective less the equalities, each times its dual value. They rank the feasible
solutions as the objective does. But a gene's own gain then tells what it is worth once the
equalities are mended, which its cost alone does not.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxlo.problems.constraints.stated import Stated
from jaxlo.problems.structured.linear import Linear

FRACTION_BITS = 7
_MOST_ENTRIES, _MOST_ITERATIONS, _MOST_WORK = 2**20, 10_000, 2**31  # the last is their product
_FINENESS, _LARGEST_TOTAL = 16, 2.0**59


class Relaxation(NamedTuple):
    objective: Linear  # with reduced costs
    optimum: Any  # int32 [n], with FRACTION_BITS; -1 where it is not known


def relaxed(objective: Linear, stated: Stated, seconds: float) -> Relaxation:
    """It tells nothing if the objective is constant, or if it takes too long."""
    is_exact = (stated.lower == stated.upper) & (stated.scales == 1)
    is_worth_it = objective.gains.any() and stated.matrix.nnz <= _MOST_ENTRIES
    found = _solved(objective, stated, is_exact, seconds) if is_worth_it else None
    if found is None:
        return Relaxation(objective, np.full(objective.size, -1, np.int32))
    optimum, duals = found
    equalities = stated.matrix[np.flatnonzero(is_exact)]
    sizes = np.abs(objective.gains) + abs(equalities).T @ (np.abs(duals) + 1)
    fineness = int(min(_FINENESS, _LARGEST_TOTAL / (sizes @ np.maximum(objective.alphabet - 1, 1))))
    if fineness and is_exact.any():
        shares = equalities.T @ np.rint(fineness * duals).astype(np.int64)
        objective = objective.replace(
            gains=fineness * objective.gains - shares, constant=np.int64(0)
        )
    return Relaxation(objective, np.rint(optimum * 2**FRACTION_BITS).astype(np.int32))


def _solved(
    objective: Linear, stated: Stated, is_exact: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimum, float64 [n], and the exact rows' duals, float64, in the units of the gains."""
    gains, tops = objective.gains, objective.alphabet - 1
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
