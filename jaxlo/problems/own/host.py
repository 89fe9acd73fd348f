"""An objective in plain Python, which the compiled loops call back."""

import contextlib
import decimal
import itertools
import numbers
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError
from jaxlo.problems.base import label, pytree
from jaxlo.problems.constraints.constrained import ranked_gain, ranked_magnitude
from jaxlo.problems.constraints.stated import NO_TRUTH_VALUES, Stated
from jaxlo.problems.identity.fingerprints import digest_of
from jaxlo.problems.identity.object_digests import Watched
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNSCORED, Units, float_of, float_scores, violation_score

# A program names its function by a number, so one program serves all functions of a size.
_callers: weakref.WeakValueDictionary[int, "Caller"] = weakref.WeakValueDictionary()
_handles = itertools.count()


class Caller:
    """Calls a function for the compiled loops, and remembers what came of it.

    A program cannot be stopped from outside. Once `halted`, a caller answers UNSCORED, which is
    below every score, until the program's chunk ends.
    """

    def __init__(
        self, function: Callable[[np.ndarray], Any], batch: bool, sign: int, stated: Stated | None
    ) -> None:
        self.function, self.batch, self.sign, self.stated = function, batch, sign, stated
        self._aside: dict[bytes, float] = {}
        self.handle = next(_handles)
        self.halted = False
        self.error: BaseException | None = None
        self.journal: list[int] | None = None  # if a list, it takes every score
        self.answered = 0  # those in the journal past this many are given again, with no call
        self.before_call: Callable[[], None] | None = None  # may set `halted`
        self.after_call: Callable[[np.ndarray, list[int]], None] | None = None  # sees all answers
        _callers[self.handle] = self

    def scores(self, solutions: np.ndarray) -> np.ndarray:
        """int64 [k], from uint8 [k, n]. The function's exceptions pass through."""
        if self.stated is None:
            return self.own_scores(solutions)
        violations = self.stated.violations(solutions)
        for function in self.stated.functions:
            found = self.constraint_values(function, solutions)
            violations += np.where(np.isnan(found), np.inf, found.clip(0)).sum(axis=1)
        scores = violation_score(violations)
        if (is_feasible := violations == 0).any():
            scores[is_feasible] = self.own_scores(solutions[is_feasible])
        return scores

    def constraint_values(self, function: Callable[..., Any], solutions: np.ndarray) -> np.ndarray:
        """float64 [k, values]."""
        genes = solutions.astype(np.int64)
        found = np.asarray(function(genes) if self.batch else [function(x) for x in genes])
        if found.dtype == bool:
            raise InputError(NO_TRUTH_VALUES)
        if found.dtype.kind not in "iuf" or found.shape[:1] != (len(genes),):
            raise InputError(
                f"a constraint must give real numbers for each solution: {found!r:.80}"
            )
        return found.astype(float).reshape(len(genes), -1)

    def value_aside(self, solution: np.ndarray) -> float:
        """Of an infeasible solution, for which the function may well have none."""
        if (name := solution.tobytes()) not in self._aside:
            self._aside[name] = np.nan
            with contextlib.suppress(Exception):
                self._aside[name] = (
                    Units(scale=None).value(self.own_scores(solution[None]))[0] * self.sign
                )
        return self._aside[name]

    def own_scores(self, solutions: np.ndarray) -> np.ndarray:
        """The same, whatever the constraints."""
        values = solutions.astype(np.int64)
        if self.batch:
            return self._checked(self.function(values), (len(values),))
        return np.array([self._checked(self.function(x), ()) for x in values], np.int64)

    def answer(self, solutions: np.ndarray) -> np.ndarray:
        """`scores` inside a run."""
        if self.journal is None:
            return self.scores(solutions)
        found = self.journal[self.answered : self.answered + len(solutions)]
        while len(found) < len(solutions) and not self.halted:
            try:
                if self.before_call is not None:
                    self.before_call()
                if not self.halted:
                    fresh = self.scores(
                        solutions[len(found) :][: None if self.batch else 1]
                    ).tolist()
                    self.journal += fresh
                    found += fresh
            except BaseException as error:
                self.error, self.halted = error, True
        self.answered += len(found)
        if self.after_call is not None:
            self.after_call(solutions, found)
        return np.array(found + [UNSCORED] * (len(solutions) - len(found)), np.int64)

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        try:
            values = _real_numbers(returned)
        except (TypeError, ValueError):
            values = None
        # Axes of length 1 do no harm, as in the column that a model predicts.
        if values is None or values.squeeze().shape != tuple(n for n in shape if n != 1):
            wanted = (
                f"{shape[0]} real numbers for as many solutions" if shape else "one real number"
            )
            raise InputError(f"the objective must return {wanted}, not {returned!r:.80}")
        return float_scores(self.sign * values.reshape(shape))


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


@pytree
class HostFunction(Landscape):
    handle: Any  # int32 []: the caller's
    caller: Caller = label(None)
    watched: Watched = label(None)
    source_digest: str = label("")  # if given, it identifies the function in place of its code
    former_digest: str = label("")
    counts_calls: int | None = label(None)  # the id of an object whose state allows one run only

    @property
    def rounding(self) -> float:
        return 16 * float(np.finfo(np.float64).eps)

    @property
    def stated(self) -> Stated | None:
        return self.caller.stated

    def with_new_caller(self) -> "HostFunction":
        return self.replace(**self._caller_fields(self.units.sign))

    def evaluate(self, solutions: ArrayLike) -> Any:
        return self.units.value(self._for_all(self.caller.own_scores, solutions))[()]

    def scores(self, solutions: ArrayLike) -> np.ndarray:
        return self._for_all(self.caller.scores, solutions)

    def _for_all(
        self, scores: Callable[[np.ndarray], np.ndarray], solutions: ArrayLike
    ) -> np.ndarray:
        array = self.check_solutions(solutions)
        return scores(array.reshape(-1, self.size)).reshape(array.shape[:-1])

    def _caller_fields(self, sign: int) -> dict[str, Any]:
        return caller_fields(Caller(self.caller.function, self.caller.batch, sign, self.stated))

    def score(self, solution: Array) -> Array:
        return self._ask(solution[None], jnp.ones(1, bool))[0]

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        return self._ask(self.unpack(genomes.T), asked)

    def magnitude(self, score: Array) -> Array:
        return ranked_magnitude(float_of(score), score)

    def gain(self, score: Array, other: Array) -> Array:
        return ranked_gain(float_of(other) - float_of(score), score, other)

    def _ask(self, solutions: Array, asked: Array) -> Array:
        # In halves, because the thread that calls back may not have 64-bit types switched on.
        halves = jax.ShapeDtypeStruct((len(asked), 2), jnp.uint32)
        answer = io_callback(_answer, halves, self.handle, solutions, asked)
        return lax.bitcast_convert_type(answer, jnp.int64)

    def _negated(self) -> dict[str, Any]:
        return self._caller_fields(-self.units.sign)

    def _identity(self) -> list[Any]:
        rows = self.stated.identity() if self.stated else []
        return [self.alphabet, self.source_digest or self.watched.digest(), *rows]

    def former_fingerprint(self) -> str | None:
        if self.stated:
            return None
        former = self.source_digest or self.former_digest
        return digest_of([self.alphabet, former, self.direction, self.units.scale])


def caller_fields(caller: Caller) -> dict[str, Any]:
    return {"caller": caller, "handle": np.int32(caller.handle)}


def _answer(handle: Array, solutions: Array, asked: Array) -> np.ndarray:
    lanes = np.asarray(asked)
    scores = np.full(len(lanes), UNSCORED, np.int64)
    if lanes.any():
        scores[lanes] = _callers[int(handle)].answer(np.asarray(solutions)[lanes])
    return scores.view(np.uint32).reshape(-1, 2)
