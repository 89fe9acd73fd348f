"""A whole program as one function of the CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlo.core.xla.ordering import after, evaluate_in_order


def as_single_kernel(closed: Any, arguments: list[Any]) -> list[Any]:
    """Otherwise the CPU dispatches each operation on its own, at about a microsecond each.

    The two attributes are undocumented. They must mark the outer call alone: on the calls inside
    it they would stop fusion.
    """
    jaxpr = closed.jaxpr
    loops = (equation for equation in jaxpr.eqns if equation.primitive.name == "while")
    carried = {id(name) for loop in loops for name in loop.invars[-len(loop.outvars) :]}
    read = {id(name) for equation in jaxpr.eqns for name in equation.invars}
    given = dict(zip(map(id, jaxpr.invars), arguments, strict=True))
    inside = [name for name, argument in given.items() if name in read and argument.size]

    def unmarked(*filled: Any) -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            empty = {name: jnp.zeros(a.shape, a.dtype) for name, a in given.items() if not a.size}
            known = empty | dict(zip(inside, filled, strict=True))
            found = evaluate_in_order(closed, [known.get(name) for name in given])
            results = [
                r for r, name in zip(found, jaxpr.outvars, strict=True) if id(name) not in given
            ]
            # JAX 0.10 aborts the process if the kernel has an argument that it never reads.
            for name in inside:
                if name not in carried:
                    results[0] = after(results[0], _touch(known[name]))
            return results

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = iter(jax.jit(unmarked)(*(given[name] for name in inside)))
    return [given[id(name)] if id(name) in given else next(results) for name in jaxpr.outvars]


def _touch(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.reshape(-1)[0] != 0
