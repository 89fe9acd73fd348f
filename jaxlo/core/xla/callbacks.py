"""Calls of Python with 64-bit numbers.

XLA may call back from a thread of its own, where 64-bit types are off. JAX then cuts the arguments
to 32 bits, and refuses the results. So such numbers travel in halves.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxlo.core.xla.contents import operations

_CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_WIDE = ("int64", "uint64", "float64")


def with_whole_callbacks(closed: Any) -> Any:
    """The same closed jaxpr, whose callbacks work on any thread."""
    if not any(map(_needs_halves, operations(closed.jaxpr))):
        return closed
    return jax.make_jaxpr(functools.partial(_evaluate, closed))(*closed.in_avals)


def _evaluate(closed: Any, *arguments: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    names = (*jaxpr.constvars, *jaxpr.invars)
    values = dict(zip(map(id, names), (*closed.consts, *arguments), strict=True))

    def value_of(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else values[id(name)]

    for equation in jaxpr.eqns:
        operands, primitive = list(map(value_of, equation.invars)), equation.primitive
        with equation.ctx.manager:
            if _needs_halves(equation):
                results = _call_in_halves(equation, operands)
            else:
                params = {name: _inside(value) for name, value in equation.params.items()}
                results = primitive.bind(*operands, **primitive.get_bind_params(params))
        results = results if primitive.multiple_results else [results]
        values |= zip(map(id, equation.outvars), results, strict=True)
    return list(map(value_of, jaxpr.outvars))


def _inside(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_inside, param))
    return with_whole_callbacks(param) if hasattr(param, "jaxpr") else param


def _needs_halves(equation: Any) -> bool:
    names = (*equation.invars, *equation.outvars)
    return equation.primitive.name in _CALLBACKS and any(_is_wide(name.aval) for name in names)


def _is_wide(aval: Any) -> bool:
    return str(aval.dtype) in _WIDE


def _call_in_halves(equation: Any, operands: list[Any]) -> list[Any]:
    given, wanted = ([name.aval for name in names] for names in (equation.invars, equation.outvars))

    def callback(*halves: Any) -> list[Any]:
        with jax.enable_x64(True):
            whole = _each(lambda a, t: jax.device_put(np.asarray(a).view(t)[..., 0]), halves, given)
            return _each(_halved, equation.params["callback"](*whole), wanted)

    params = equation.params | {"callback": callback}
    if wanted:
        halved = (
            a.update(shape=(*a.shape, 2), dtype=np.dtype("u4"), weak_type=False) for a in wanted
        )
        params["result_avals"] = tuple(
            h if _is_wide(a) else a for h, a in zip(halved, wanted, strict=True)
        )
    halves = _each(lambda a, _: lax.bitcast_convert_type(a, np.uint32), operands, given)
    return _each(lax.bitcast_convert_type, equation.primitive.bind(*halves, **params), wanted)


def _halved(array: Any, dtype: Any) -> np.ndarray:
    whole = np.asarray(array).astype(dtype, order="C", casting="same_kind")
    return whole[..., None].view(np.uint32)


def _each(convert: Callable[[Any, Any], Any], arrays: Any, avals: list[Any]) -> list[Any]:
    pairs = zip(arrays or (), avals, strict=True)
    return [convert(array, aval.dtype) if _is_wide(aval) else array for array, aval in pairs]
