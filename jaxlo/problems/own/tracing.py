"""Tracing a user's objective, and making scores of what it returns."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core.errors import InputError
from jaxlo.problems.units import float_score

# Penalties such as the lowest int64 are clipped, so that differences of scores cannot overflow.
_LARGEST = 2**62 - 1
_ADVICE = (
    "Pass host=True to from_function (--host) to run it as plain Python, or for speed write it "
    "with jax.numpy, and with jnp.where in place of `if`."
)


def trace(function: Callable[..., Any], arguments: tuple[Any, ...], what: str) -> Any:
    """A closed jaxpr with one result, which is a real scalar."""

    # A new function each time, or JAX would reuse a trace made before the user's data changed.
    def scalar(*arguments: Any) -> Any:
        value = function(*arguments)
        dtype = jax.typeof(value).dtype if _is_one(value) else None
        if dtype is None or jnp.issubdtype(dtype, jnp.complexfloating):
            shown = jax.typeof(value) if isinstance(value, jax.Array) else repr(value)
            raise InputError(f"{what} must return one real number, not {shown!s:.80}")
        return value.reshape(()) if getattr(value, "shape", ()) else value

    try:
        with jax.enable_x64(True):
            return jax.make_jaxpr(scalar)(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot trace {what}. {_ADVICE} JAX said: {str(error).splitlines()[0]}"
        ) from error
    except InputError:
        raise
    except Exception as error:
        error.add_note(f"This happened while JAX traced {what}. {_ADVICE}")
        raise


def _is_one(value: Any) -> bool:
    return isinstance(value, bool | int | float) or getattr(value, "size", None) == 1


def constants_of(closed: Any) -> tuple[Any, ...]:
    """Copies of the arrays that it closed over."""
    return tuple(c if _is_key(c) else np.array(c) for c in closed.consts)


def _is_key(constant: Any) -> bool:
    return hasattr(constant, "dtype") and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)


def call(jaxpr: Any, constants: Any, *arguments: Any) -> Array:
    return jnp.asarray(jax.core.eval_jaxpr(jaxpr, constants, *arguments)[0])


def program_text(closed: Any) -> str:
    """All that a traced function does with its constants and arguments."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]
    with jax.enable_x64(True):
        program = jax.jit(lambda cs, *xs: call(closed.jaxpr, cs, *xs))
        return program.lower(constants_of(closed), *shapes).as_text()


def asks_python(closed: Any) -> bool:
    """Whether Python code has a part in its value, which its text then does not show."""
    return re.search(r"\b(pure|io|buffer)_callback\b", str(closed)) is not None


def epsilon_of(closed: Any) -> float:
    """Of its result; 0 for an integer."""
    dtype = closed.out_avals[0].dtype
    return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0.0


def as_score(value: Array, sign: int) -> Array:
    """int64 [], from any real []."""
    if jnp.issubdtype(value.dtype, jnp.floating):
        return float_score(sign * value)
    if value.dtype == jnp.uint64:
        value = jnp.minimum(value, _LARGEST)
    return sign * jnp.clip(value.astype(jnp.int64), -_LARGEST, _LARGEST)
