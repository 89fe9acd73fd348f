"""An objective in plain Python, which the compiled loops call back."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import ArrayLike

from jaxlo.problems.base import label, pytree, static
from jaxlo.problems.constraints.constrained import ranked_gain, ranked_magnitude
from jaxlo.problems.constraints.stated import Stated
from jaxlo.problems.identity.fingerprints import digest_of
from jaxlo.problems.identity.object_digests import Watched, object_digest
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.own.calls import Calls
from jaxlo.problems.units import UNSCORED, float_of, float_scores, violation_score

# A program names its function by a number, so one program serves all functions of a size.
_callers: weakref.WeakValueDictionary[int, "Caller"] = weakref.WeakValueDictionary()
_handles = itertools.count()


class Caller:
    """Answers one run's compiled loops, and keeps a journal of what came of it.

    A program cannot be stopped from outside. Once `halted`, a caller answers UNSCORED, which is
    below every score, until the program's chunk ends.
    """

    def __init__(self, calls: Calls, sign: int) -> None:
        self.calls, self.sign, self.handle = calls, sign, next(_handles)
        self.halted = False
        self.error: BaseException | None = None
        self.journal: list[int] | None = None  # if a list, it takes every score
        self.answered = 0  # those in the journal past this many are given again, with no call
        self.before_call: Callable[[], None] | None = None  # may set `halted`
        self.after_call: Callable[[np.ndarray, list[int]], None] | None = None  # sees all answers
        _callers[self.handle] = self

    def scores(self, solutions: np.ndarray) -> np.ndarray:
        """int64 [k], from uint8 [k, n]. The function's exceptions pass through."""
        if self.calls.stated is None:
            return float_scores(self.sign * self.calls.values(solutions))
        violations = self.calls.violations(solutions)
        scores, is_feasible = violation_score(violations), violations == 0
        scores[is_feasible] = float_scores(self.sign * self.calls.values(solutions[is_feasible]))
        return scores

    def answer(self, solutions: np.ndarray) -> list[int]:
        """`scores` inside a run."""
        if self.journal is None:
            return self.scores(solutions).tolist()
        found, had_failed = self.journal[self.answered : self.answered + len(solutions)], self.error
        while len(found) < len(solutions) and not self.halted:
            try:
                if self.before_call is not None:
                    self.before_call()
                if not self.halted:
                    rest = solutions[len(found) :][: None if self.calls.is_wide else 1]
                    fresh = self.scores(rest).tolist()
                    self.journal += fresh
                    found += fresh
            except BaseException as error:
                self.error, self.halted = error, True
        self.answered += len(found)
        if self.after_call is not None:
            self.after_call(solutions, found)
            if self.error is not had_failed and self.calls.executor is not None:
                self._show_paid(solutions[len(found) :], self.after_call)
        return found + [UNSCORED] * (len(solutions) - len(found))

    def _show_paid(self, solutions: np.ndarray, show: Callable[..., None]) -> None:
        """The calls of a failed batch that did end."""
        for solution in solutions:
            value, is_feasible = self.calls.paid.get(solution.tobytes()), True
            if self.calls.stated is not None and value is not None:
                is_feasible = self.calls.violations(solution[None])[0] == 0
            if value is not None and is_feasible:
                show(solution[None], float_scores(np.array([self.sign * value])).tolist())


@pytree
class HostFunction(Landscape):
    handle: Any  # int32 []: the caller's
    is_wide: bool = static(False)  # see Calls
    caller: Caller = label(None)
    watched: Watched = label(None)
    source_digest: str = label("")  # if given, it identifies the function in place of its code
    former_digest: str = label("")
    counts_calls: int | None = label(None)  # the id of an object whose state allows one run only

    @property
    def rounding(self) -> float:
        return 16 * float(np.finfo(np.float64).eps)

    @property
    def calls(self) -> Calls:
        return self.caller.calls

    @property
    def stated(self) -> Stated | None:
        return self.calls.stated

    def with_new_caller(self) -> "HostFunction":
        return self.replace(**caller_fields(self.calls, self.units.sign))

    def known_as(self, name: str) -> "HostFunction":
        """For a function whose code does not tell what it measures."""
        functions = self.stated.functions if self.stated else ()
        return self.replace(
            name=name, source_digest=object_digest((name, functions)), watched=Watched(None)
        )

    def evaluate(self, solutions: ArrayLike) -> Any:
        return self._for_all(self.calls.values, solutions)[()] + 0.0

    def scores(self, solutions: ArrayLike) -> np.ndarray:
        return self._for_all(self.caller.scores, solutions)

    def _for_all(self, of: Callable[[np.ndarray], np.ndarray], solutions: ArrayLike) -> np.ndarray:
        array = self.check_solutions(solutions)
        return of(array.reshape(-1, self.size)).reshape(array.shape[:-1])

    def score(self, solution: Array) -> Array:
        return self._ask(solution[None], jnp.ones(1, bool))[0]

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        return self._ask(self.unpack(genomes.T), asked)

    def magnitude(self, score: Array) -> Array:
        return ranked_magnitude(float_of(score), score)

    def gain(self, score: Array, other: Array) -> Array:
        return ranked_gain(float_of(other) - float_of(score), score, other)

    def _ask(self, solutions: Array, asked: Array) -> Array:
        scores = jax.ShapeDtypeStruct((len(asked),), jnp.int64)
        ask = buffer_callback(_answer, scores, has_side_effect=True, vmap_method="sequential")
        return ask(self.handle, solutions, asked)

    def _negated(self) -> dict[str, Any]:
        return caller_fields(self.calls, -self.units.sign)

    def _identity(self) -> list[Any]:
        rows = self.stated.identity() if self.stated else []
        return [self.alphabet, self.source_digest or self.watched.digest(), *rows]

    def former_fingerprint(self) -> str | None:
        if self.stated:
            return None
        former = self.source_digest or self.former_digest
        return digest_of([self.alphabet, former, self.direction, self.units.scale])


def caller_fields(calls: Calls, sign: int) -> dict[str, Any]:
    caller = Caller(calls, sign)
    return {"caller": caller, "handle": np.int32(caller.handle), "is_wide": calls.is_wide}


def _answer(_: Any, out: Any, handle: Any, solutions: Any, asked: Any) -> None:
    """On XLA's own buffers, which spares the copies that JAX's usual callbacks make."""
    scores, lanes = np.asarray(out), np.asarray(asked).nonzero()[0]
    scores[:] = UNSCORED
    if len(lanes):
        scores[lanes] = _callers[np.asarray(handle).item()].answer(np.asarray(solutions)[lanes])
