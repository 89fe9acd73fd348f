"""A user's own objective, as a black box."""

import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.errors import InputError, whole_number
from jaxlo.problems.base import Problem, alphabet_fields, pytree, static
from jaxlo.problems.fingerprints import function_digest
from jaxlo.problems.graphs import MOST_GENES
from jaxlo.problems.host import HostFunction, caller_fields
from jaxlo.problems.units import Units, float_of, float_score

# Penalties such as the lowest int64 are clipped, so that differences of scores cannot overflow.
_LARGEST = 2**62 - 1
_ADVICE = (
    "Pass host=True (--host) to run it as plain Python, or for speed write it with jax.numpy, and "
    "with jnp.where in place of `if`."
)


@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. Two are equal if they are the same program on their constants."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    # The program's text does not say which Python function a callback calls.
    callback: int | None = dataclasses.field(default=None, repr=False)


@pytree
class Function(Problem):
    constants: tuple[Any, ...]  # the arrays that the function closed over
    traced: Traced = static()
    sign: int = static()
    epsilon: float = static()  # of the function's result; 0 for an integer

    @property
    def real(self) -> bool:
        return self.epsilon > 0

    @property
    def rounding(self) -> float:
        return 16 * self.epsilon

    def score(self, solution: Array) -> Array:
        value = _call(self.traced.jaxpr, self.constants, solution.astype(jnp.int32))
        if self.real:
            return float_score(self.sign * value)
        if value.dtype == jnp.uint64:
            value = jnp.minimum(value, _LARGEST)
        return self.sign * jnp.clip(value.astype(jnp.int64), -_LARGEST, _LARGEST)

    def magnitude(self, score: Array) -> Array:
        return float_of(score) if self.real else super().magnitude(score)

    def gain(self, score: Array, other: Array) -> Array:
        return float_of(other) - float_of(score) if self.real else super().gain(score, other)

    def _negated(self) -> dict[str, Any]:
        return {"sign": -self.sign}


def from_function(
    function: Callable[[Any], ArrayLike],
    n: int,
    *,
    direction: str = "max",
    alphabet: ArrayLike = 2,
    optimum: float | None = None,
    host: bool = False,
    batch: bool = False,
) -> Problem:
    """A problem from a `jax.numpy` function of one solution, int32 [n], that returns one number.

    The function is traced here, once and with 64-bit types, so later changes to the arrays that
    it uses have no effect. A run stops when it reaches `optimum`.

    With `host`, it is any Python function of a NumPy array int64 [n], and is called once for each
    evaluation. With `batch` too, it takes [k, n] and returns k numbers.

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
    name = getattr(function, "__name__", "function")
    fields = {"name": name, "optimum": optimum, **alphabet_fields(alphabet, n)}
    if host:
        units = Units(direction, None)
        fields |= caller_fields(function, bool(batch), units.sign)
        return HostFunction(units=units, source_digest=function_digest(function), **fields)
    solution = jax.ShapeDtypeStruct((n,), jnp.int32)
    with jax.enable_x64(True):
        closed = _trace(function, solution)
        constants = tuple(c if _is_key(c) else np.array(c) for c in closed.consts)
        program = jax.jit(lambda cs, x: _call(closed.jaxpr, cs, x)).lower(constants, solution)
    text = program.as_text()
    callback = id(closed.jaxpr) if "callback" in text else None
    dtype = closed.out_avals[0].dtype
    real = bool(jnp.issubdtype(dtype, jnp.floating))
    units = Units(direction, None if real else 1)
    return Function(
        constants=constants,
        traced=Traced(hashlib.sha256(text.encode()).hexdigest(), closed.jaxpr, callback),
        sign=units.sign,
        epsilon=float(jnp.finfo(dtype).eps) if real else 0.0,
        units=units,
        **fields,
    )


def _trace(function: Callable[[Array], ArrayLike], solution: jax.ShapeDtypeStruct) -> Any:
    try:
        # A new lambda each time, or JAX would reuse a trace made before the user's data changed.
        closed, value = jax.make_jaxpr(lambda x: function(x), return_shape=True)(solution)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot trace the objective. {_ADVICE} JAX said: {str(error).splitlines()[0]}"
        ) from error
    except Exception as error:
        error.add_note(f"This happened while JAX traced the objective. {_ADVICE}")
        raise
    if getattr(value, "shape", None) != () or jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise InputError(f"the objective must return one real number, not {value}")
    return closed


def _call(jaxpr: Any, constants: tuple[Any, ...], solution: Array) -> Array:
    return jnp.asarray(jax.core.eval_jaxpr(jaxpr, constants, solution)[0])


def _is_key(constant: Any) -> bool:
    return hasattr(constant, "dtype") and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
