"""A user's own objective, as a black box."""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError, whole_number
from jaxlo.problems.base import Problem, alphabet_fields, label, pytree, static
from jaxlo.problems.constraints.constrained import under
from jaxlo.problems.constraints.stated import Stated, constraint_parts, stated
from jaxlo.problems.identity.fingerprints import digest_of, doubtful
from jaxlo.problems.identity.former_digests import function_digest
from jaxlo.problems.identity.object_digests import Watched
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.own.calls import Calls
from jaxlo.problems.own.host import HostFunction, caller_fields
from jaxlo.problems.own.tracing import (
    as_score,
    asks_python,
    call,
    constants_of,
    epsilon_of,
    program_text,
    trace,
)
from jaxlo.problems.structured.graphs import MOST_GENES
from jaxlo.problems.units import Units, float_of


@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. Two are equal if they are the same program on their constants."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    # The program's text does not say which Python function a callback calls.
    callback: int | None = dataclasses.field(default=None, repr=False)


@pytree
class Function(Landscape):
    constants: tuple[Any, ...]  # the arrays that the function closed over
    traced: Traced = static()
    sign: int = static()
    epsilon: float = static()  # of the function's result; 0 for an integer
    watched: Watched | None = label(None)  # if it calls back for values

    @property
    def real(self) -> bool:
        return self.epsilon > 0

    @property
    def rounding(self) -> float:
        return 16 * self.epsilon

    def score(self, solution: Array) -> Array:
        value = call(self.traced.jaxpr, self.constants, solution.astype(jnp.int32))
        return as_score(value, self.sign)

    def magnitude(self, score: Array) -> Array:
        return float_of(score) if self.real else super().magnitude(score)

    def gain(self, score: Array, other: Array) -> Array:
        return float_of(other) - float_of(score) if self.real else super().gain(score, other)

    def _negated(self) -> dict[str, Any]:
        return {"sign": -self.sign}

    def _identity(self) -> list[Any]:
        return super()._identity() + ([self.watched.digest()] if self.watched else [])

    def former_fingerprint(self) -> str | None:
        if self.watched is None:
            return None
        former = digest_of([*super()._identity(), self.direction, self.units.scale])
        return doubtful(former, "its callback")


def from_function(
    function: Callable[[Any], ArrayLike],
    n: int,
    *,
    direction: str = "max",
    alphabet: ArrayLike = 2,
    optimum: float | None = None,
    host: bool = False,
    batch: bool = False,
    constraints: Any = None,
    remember: bool = False,
    executor: Any = None,
) -> Problem:
    """A problem from a `jax.numpy` function of one solution, int32 [n], that returns one number.

    The function is traced here, once and with 64-bit types, so later changes to the arrays that
    it uses have no effect. A run stops when it reaches `optimum`.

    With `host`, it is any Python function of a NumPy array int64 [n], and is called once for each
    evaluation. With `batch` too, it takes [k, n] and returns k numbers. With `remember`, no
    solution is asked for twice. An `executor` from `concurrent.futures` makes the calls,
    several at once.

    `constraints` are SciPy's `LinearConstraint`s or functions, one or a list. Such a function is
    called as the objective is, and gives one number or several, which must all be at most 0.

    >>> int(from_function(lambda x: x.sum(), n=3).evaluate([1, 0, 1]))
    2
    """
    n = whole_number("n", n, 1, MOST_GENES)
    if not callable(function):
        raise InputError(f"the objective must be a function, not {type(function).__name__}")
    if optimum is not None and (not isinstance(optimum, numbers.Real) or math.isnan(optimum)):
        raise InputError(f"optimum must be a number, not {optimum!r}")
    if batch and not host:
        raise InputError("batch=True needs host=True; JAX batches a traced function by itself")
    if (remember or executor is not None) and not host:
        raise InputError("remember and executor are for plain Python, and need host=True")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor must be an Executor, as in ThreadPoolExecutor(8), not {executor!r}"
        )
    name = getattr(function, "__name__", "function")
    fields = {"name": name, "optimum": optimum, **alphabet_fields(alphabet, n)}
    found = stated(constraints, fields["alphabet"], takes_functions=True)
    if host:
        units = Units(direction, None, has_violations=found is not None)
        fields |= caller_fields(
            Calls(function, bool(batch), bool(remember), executor, found), units.sign
        )
        watched = Watched((function, *found.functions) if found else function)
        former = function_digest(function)
        return HostFunction(units=units, watched=watched, former_digest=former, **fields)
    problem = _traced(function, direction, fields)
    return problem if found is None else under_functions(problem, found).replace(optimum=optimum)


def under_functions(objective: Problem, found: Stated) -> Problem:
    """The problem under constraints, of which some may be `jax.numpy` functions."""

    def excess(x: Array) -> Array:
        parts = constraint_parts([g(x) for g in found.functions])
        values = jnp.concatenate([jnp.asarray(part, jnp.float64).ravel() for part in parts])
        return jnp.sum(jnp.where(jnp.isnan(values), jnp.inf, jnp.maximum(values, 0)))

    fields = alphabet_fields(objective.alphabet, objective.size)
    traced = _traced(excess, "max", fields, "a constraint") if found.functions else None
    return under(objective, found, traced)


def _traced(
    function: Callable[[Any], Any],
    direction: str,
    fields: dict[str, Any],
    what: str = "the objective",
) -> Function:
    n = len(fields["alphabet"])
    closed = trace(function, (jax.ShapeDtypeStruct((n,), jnp.int32),), what)
    text, epsilon = program_text(closed), epsilon_of(closed)
    callback = id(closed.jaxpr) if "callback" in text else None
    units = Units(direction, None if epsilon else 1)
    return Function(
        constants=constants_of(closed),
        traced=Traced(hashlib.sha256(text.encode()).hexdigest(), closed.jaxpr, callback),
        sign=units.sign,
        epsilon=epsilon,
        units=units,
        watched=Watched(function) if asks_python(closed) else None,
        **fields,
    )
