"""A linear objective less the equalities, each times its dual value in the linear relaxation.

That ranks the feasible solutions as the objective does. But a gene's own gain then tells what it is
worth once the equalities are mended, which its cost alone does not.
"""

import numpy as np
import scipy

from jaxlo.problems.constraints.stated import Stated
from jaxlo.problems.structured.linear import Linear

_MOST_ENTRIES, _MOST_ITERATIONS = 2**18, 10_000
_FINENESS, _LARGEST_TOTAL = 16, 2.0**59


def reduced(objective: Linear, stated: Stated, seconds: float) -> Linear:
    """The objective itself where there is no equality, or the relaxation takes too long."""
    is_exact = (stated.lower == stated.upper) & (stated.scales == 1)
    if not (is_exact.any() and objective.gains.any()) or stated.matrix.nnz > _MOST_ENTRIES:
        return objective
    tops, equalities = objective.alphabet - 1, stated.matrix[np.flatnonzero(is_exact)]
    duals = _duals(objective.gains, tops, stated, is_exact, seconds)
    sizes = np.abs(objective.gains) + abs(equalities).T @ (np.abs(duals) + 1)
    fineness = int(min(_FINENESS, _LARGEST_TOTAL / (sizes @ np.maximum(tops, 1))))
    if not fineness:
        return objective
    gains = fineness * objective.gains - equalities.T @ np.rint(fineness * duals).astype(np.int64)
    return objective.replace(gains=gains, constant=np.int64(0))


def _duals(
    gains: np.ndarray, tops: np.ndarray, stated: Stated, is_exact: np.ndarray, seconds: float
) -> np.ndarray:
    """float64 [exact rows], in the units of the gains; zeros if there are none to be had."""
    matrix, unit = stated.matrix / stated.scales[:, None], float(np.abs(gains).max())
    matrix, (low, high) = scipy.sparse.csr_array(matrix), stated.bounds.T
    has_low, has_high = (np.flatnonzero(np.isfinite(b) & ~is_exact) for b in (low, high))
    found = scipy.optimize.linprog(
        -gains / unit,
        scipy.sparse.vstack([matrix[has_high], -matrix[has_low]]),
        np.append(high[has_high], -low[has_low]),
        matrix[np.flatnonzero(is_exact)],
        stated.lower[is_exact],
        np.stack([0 * tops, tops], axis=1),
        method="highs-ds",
        options={"maxiter": _MOST_ITERATIONS, "time_limit": seconds},
    )
    return -unit * found.eqlin.marginals if found.success else np.zeros(is_exact.sum())
