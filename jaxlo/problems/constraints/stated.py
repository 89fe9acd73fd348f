"""The user's `constraints=`: checked, in whole numbers, and with names to report."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy

from jaxlo.core.errors import InputError
from jaxlo.problems.constraints.rows import NO_BOUND, outside
from jaxlo.problems.units import check_unmasked, finite_numbers

TOLERANCE = 1e-9  # of a row with real coefficients, as a share of the largest
_EXACT_ACTIVITY, _REAL_ACTIVITY = 2.0**60, 2.0**52


@dataclasses.dataclass(frozen=True, eq=False)
class Stated:
    matrix: "scipy.sparse.csr_array"  # int64 [m, n]
    lower: np.ndarray  # int64 [m]
    upper: np.ndarray  # int64 [m]
    scales: np.ndarray  # float64 [m]: what the user's rows were multiplied by
    shares: np.ndarray  # float64 [m]: what a row's violation is multiplied by in the total
    total_scale: float  # and what that is, over the total in the user's units
    bounds: np.ndarray  # float64 [m, 2]: as given
    names: np.ndarray  # str [m]
    functions: tuple[Callable[[Any], Any], ...]

    def violations(self, solutions: np.ndarray) -> np.ndarray:
        """float64 [k]: of the rows alone, for solutions [k, n]."""
        found = outside((self.matrix @ solutions.T.astype(np.int64)).T, self.lower, self.upper)
        return np.ceil(found * self.shares).astype(np.int64).sum(axis=1) / self.total_scale

    def identity(self) -> list[np.ndarray]:
        matrix = self.matrix
        return [matrix.data, matrix.indices, matrix.indptr, self.lower, self.upper, self.shares]

    def broken_rows(self, solution: np.ndarray) -> list[str]:
        activities, found = self.matrix @ solution.astype(np.int64), []
        for row in np.flatnonzero(outside(activities, self.lower, self.upper)):
            (low, high), value = self.bounds[row], activities[row] / self.scales[row]
            is_low = activities[row] < self.lower[row]
            wanted = "" if low == high else "at least " if is_low else "at most "
            bound = low if is_low else high
            found.append(f"{self.names[row]} is {value:.12g}, and must be {wanted}{bound:.12g}")
        return found


@dataclasses.dataclass(frozen=True)
class NamedRows:
    """For readers. SciPy's LinearConstraint has no names, and turns whole numbers into floats."""

    A: Any
    lb: Any
    ub: Any
    names: Sequence[str]


def stated(constraints: Any, alphabet: np.ndarray, takes_functions: bool = False) -> Stated | None:
    """None if there are none."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    if constraints is None or not given:
        return None
    functions, parts = [], []
    for number, one in enumerate(given):
        name = f"constraint {number}" if len(given) > 1 else "the constraint"
        if all(hasattr(one, field) for field in ("A", "lb", "ub")):
            parts.append(_whole_rows(one, name, alphabet))
        elif callable(one) and takes_functions:
            functions.append(one)
        else:
            other = " or a function" if takes_functions else " (a function needs from_function)"
            raise InputError(
                f"{name} must be a scipy.optimize.LinearConstraint{other}, not {type(one).__name__}"
            )
    parts = parts or [_whole_rows(NamedRows(np.zeros((0, len(alphabet))), 0, 0, ()), "", alphabet)]
    matrices, *columns = zip(*parts, strict=True)
    lower, upper, scales, worst, bounds, names = map(np.concatenate, columns)
    total = float(worst.sum())
    is_exact = (scales == 1).all() and total < _EXACT_ACTIVITY
    total_scale = 1.0 if is_exact else float(_scale_to(_EXACT_ACTIVITY, total))
    matrix = scipy.sparse.vstack(matrices, format="csr")
    shares = total_scale / scales
    return Stated(matrix, lower, upper, scales, shares, total_scale, bounds, names, (*functions,))


def constraint_parts(returned: Any) -> list[Any]:
    """The numbers and arrays that a function g has returned, out of their lists."""
    if isinstance(returned, list | tuple):
        return [part for one in returned for part in constraint_parts(one)] or [0]
    dtype = returned.dtype if isinstance(returned, jax.Array) else np.asarray(returned).dtype
    if not (isinstance(returned, numbers.Real) or dtype.kind in "iufV") or dtype.kind == "b":
        found = "booleans" if dtype.kind == "b" else f"{returned!r:.80}"
        raise InputError(
            f"a constraint must give numbers, which are at most 0 where it holds, not {found}"
        )
    return [returned]


def _whole_rows(given: Any, name: str, alphabet: np.ndarray) -> tuple[Any, ...]:
    """The matrix, and for each row: both bounds, scale, worst violation, given bounds and name."""
    matrix = _checked_matrix(given.A, name, len(alphabet))
    count = matrix.shape[0]
    low, high = (_checked_bounds(given, side, name, count) for side in ("lb", "ub"))
    bounds = np.stack([low, high], axis=1).astype(float)
    names = getattr(given, "names", None) or [f"row {row} of {name}" for row in range(count)]
    for row in np.flatnonzero((low > high) | (bounds == [np.inf, -np.inf]).any(axis=1))[:1]:
        raise InputError(
            f"{names[row]} has the lower bound {low[row]} and the upper bound {high[row]}, and "
            "no number lies between them"
        )
    owners = np.repeat(np.arange(count), np.diff(matrix.indptr))
    sizes = np.abs(matrix.data, dtype=float)
    spans = np.bincount(owners, sizes * np.maximum(alphabet[matrix.indices] - 1, 1), count)
    is_real = np.bincount(owners, matrix.data % 1 != 0, count) > 0
    for row in np.flatnonzero(spans > (_EXACT_ACTIVITY if matrix.dtype.kind == "i" else 1e300))[:1]:
        raise InputError(f"the coefficients of {names[row]} add up to {spans[row]:.3g}: too much")
    is_real |= spans > _EXACT_ACTIVITY
    scales = np.where(is_real, _scale_to(_REAL_ACTIVITY, spans), 1.0)
    slack = np.zeros(count)
    np.maximum.at(slack, owners, sizes * TOLERANCE)
    slack = np.where(is_real, slack, TOLERANCE)
    if matrix.dtype.kind == "f":
        matrix.data = np.rint(matrix.data * scales[owners]).astype(np.int64)
    lower = -_whole_upper(-low, slack, scales, spans)
    upper = _whole_upper(high, slack, scales, spans)
    return matrix, lower, upper, scales, 4 * spans + 2 / scales, bounds, np.array(names, object)


def _whole_upper(
    bounds: np.ndarray, slack: np.ndarray, scales: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """int64 [m]. A bound that no solution meets moves to just out of reach."""
    near = np.clip(bounds, -1.5 * spans - 1 / scales, 1.5 * spans)
    whole = np.floor((near.astype(float) + slack) * scales).astype(np.int64)
    if bounds.dtype.kind != "f":  # and so may have more digits than a float
        inner = np.where(abs(bounds) <= 1.25 * spans * (scales == 1), bounds, 0)
        whole = np.where((inner != 0) & (inner % 1 == 0), inner.astype(np.int64), whole)
    return np.where(bounds > 1.25 * spans, NO_BOUND, whole)


def _scale_to(limit: float, sizes: Any) -> np.ndarray:
    """The powers of two that take these sizes to just below the limit."""
    return 2.0 ** np.minimum(np.log2(limit) - np.frexp(sizes)[1], 1000)


def _checked_matrix(given: Any, name: str, size: int) -> "scipy.sparse.csr_array":
    what = f"the coefficients of {name}"
    matrix = given if scipy.sparse.issparse(given) else np.atleast_2d(finite_numbers(what, given))
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise InputError(f"{name} needs a column for each of {size} genes, not {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix)
    values = finite_numbers(what, entries.data)
    return scipy.sparse.csr_array((values, (entries.row, entries.col)), entries.shape)


def _checked_bounds(given: Any, side: str, name: str, count: int) -> np.ndarray:
    check_unmasked(f"the bounds of {name}", getattr(given, side))
    bounds = np.asarray(getattr(given, side))
    if bounds.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} has {count} rows, but its {side} has the shape {bounds.shape}")
    if np.isnan(bounds.astype(float)).any():
        raise InputError(f"the {side} of {name} holds NaN; for no bound, give infinity")
    return np.broadcast_to(bounds, count)
