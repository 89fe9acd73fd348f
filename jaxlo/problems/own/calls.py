"""Calling a plain Python objective: checked, perhaps by workers, and perhaps from memory."""

import contextlib
import dataclasses
import decimal
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlo.core.errors import InputError
from jaxlo.problems.constraints.stated import Stated, constraint_parts

_MOST_WATCHED = 2**16  # solutions whose values are compared, to notice noise
_JITTER = 1e-9  # as from a sum in another order
_PLAIN = (float, int, np.float64, np.int64)


@dataclasses.dataclass(eq=False)
class Calls:
    function: Callable[[np.ndarray], Any]
    batch: bool = False
    remember: bool = False
    executor: Any = None
    stated: Stated | None = None
    # By a solution's bytes. Without `remember`, only those of a failed batch, until they are used.
    paid: dict[bytes, float] = dataclasses.field(default_factory=dict)
    tries_infeasible: bool = True  # for the value of a run that found nothing else
    noise: tuple[float, float] | None = None  # two values of one solution
    _watched: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def is_wide(self) -> bool:
        """Whether several solutions cost about as much time as one."""
        return self.batch or self.executor is not None

    def values(self, solutions: np.ndarray) -> np.ndarray:
        """float64 [k], from uint8 [k, n]. If a call raises, the other calls' values are `paid`."""
        names = [solution.tobytes() for solution in solutions]
        is_new = [name not in self.paid for name in names]
        wanted = [place for place, new in enumerate(is_new) if new]
        if self.remember:
            wanted = list({names[place]: place for place in wanted}.values())
        fresh: dict[int, float] = {}
        try:
            if wanted:
                self._call(solutions.astype(np.int64), wanted, fresh)
        finally:
            if self.remember or len(fresh) < len(wanted):
                self.paid.update((names[place], value) for place, value in fresh.items())
        found = [fresh[i] if i in fresh else self.paid[name] for i, name in enumerate(names)]
        for name, value in zip(names * (not self.remember), found, strict=False):
            self.paid.pop(name, None)
            self._watch(name, value)
        return np.array(found)

    def value_aside(self, solution: np.ndarray) -> float:
        """Of an infeasible solution, for which the function may well have none."""
        if self.tries_infeasible:
            with contextlib.suppress(Exception):
                return self.values(solution[None])[0]
        return np.nan

    def violations(self, solutions: np.ndarray) -> np.ndarray:
        """float64 [k]."""
        assert self.stated is not None
        violations = self.stated.violations(solutions)
        for function in self.stated.functions:
            found = self.constraint_values(function, solutions)
            violations += np.where(np.isnan(found), np.inf, found.clip(0)).sum(axis=1)
        return violations

    def constraint_values(self, function: Callable[..., Any], solutions: np.ndarray) -> np.ndarray:
        """float64 [k, values]. A solution with fewer values than another gets zeros."""
        genes = solutions.astype(np.int64)
        rows = function(genes) if self.batch else [function(x) for x in genes]
        rows = rows if isinstance(rows, list | tuple) else np.atleast_1d(np.asanyarray(rows))
        if len(rows) != len(genes):
            raise InputError(f"a constraint must give values for each solution, not {rows!r:.80}")
        rows = [
            np.concatenate([_real_numbers(a).ravel() for a in constraint_parts(r)]) for r in rows
        ]
        found = np.zeros((len(rows), max(map(len, rows), default=0)))
        for place, row in enumerate(rows):
            found[place, : len(row)] = row
        return found

    def _call(self, genes: np.ndarray, places: list[int], values: dict[int, float]) -> None:
        """Enters the values of these rows as they come."""
        if self.executor is not None:
            return self._hand_out(genes, places, values)
        if self.batch:
            found = checked(self.function(genes[places]), (len(places),))
            return values.update(zip(places, found.tolist(), strict=True))
        for place in places:
            values[place] = _one_value(self.function(genes[place]))

    def _hand_out(self, genes: np.ndarray, places: list[int], values: dict[int, float]) -> None:
        """Waits for every call, and then raises the first failure by the rows' order."""
        futures, errors = {}, []
        try:
            for place in places:
                argument = genes[place : place + 1] if self.batch else genes[place]
                futures[place] = self.executor.submit(self.function, argument.copy())
        except Exception as error:  # a pool with a dead worker refuses
            errors.append(error)
        for place, future in reversed(futures.items()):
            try:
                values[place] = _one_value(future.result())
            except BaseException as error:
                errors.append(error)  # type: ignore[arg-type]
        if errors:
            raise errors[-1]

    def _watch(self, name: bytes, value: float) -> None:
        if len(self._watched) >= _MOST_WATCHED:
            self._watched.clear()
        earlier = self._watched.setdefault(hash(name), value)
        are_nan = math.isnan(earlier) and math.isnan(value)
        if not (are_nan or math.isclose(earlier, value, rel_tol=_JITTER)):
            self.noise = earlier, value


def _one_value(returned: Any) -> float:
    return float(returned if type(returned) in _PLAIN else checked(returned, ()))


def checked(returned: Any, shape: tuple[int, ...]) -> np.ndarray:
    """float64 of this shape."""
    try:
        values = _real_numbers(returned)
    except (TypeError, ValueError):
        values = None
    # Axes of length 1 do no harm, as in the column that a model predicts.
    if values is None or values.squeeze().shape != tuple(n for n in shape if n != 1):
        wanted = f"{shape[0]} real numbers for as many solutions" if shape else "one real number"
        raise InputError(f"the objective must return {wanted}, not {returned!r:.80}")
    return values.reshape(shape)


def _real_numbers(returned: Any) -> np.ndarray:
    """float64 of any shape. A masked value is NaN, whatever number lies beneath the mask."""
    if isinstance(returned, numbers.Real | decimal.Decimal):
        return np.asarray(float(returned))
    if isinstance(returned, list | tuple):
        return np.array([_real_numbers(value) for value in returned])
    values = np.asarray(returned)
    if values.dtype.hasobject and (values.ndim or values.item() is not returned):
        values = _real_numbers(values.tolist())
    if values.dtype.kind not in "biuf" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError
    values = values.astype(np.float64)
    is_masked = type(returned) is not np.ndarray and np.ma.is_masked(returned)
    return np.where(returned.mask, np.nan, values) if is_masked else values
