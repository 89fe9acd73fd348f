"""A whole program as one function of the CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlo.xla.ordering import after, evaluate_in_order


def as_single_kernel(closed: Any, arguments: list[Any]) -> list[Any]:
    """Otherwise the CPU dispatches each operation on its own, at about a microsecond each.

    The two attributes are undocumented. They must mark the outer call alone: on the calls inside
    it they would stop fusion.
    """
    loops = (equation for equation in closed.jaxpr.eqns if equation.primitive.name == "while")
    carried = {id(name) for loop in loops for name in loop.invars[-len(loop.outvars) :]}

    def unmarked(*filled: Any) -> list[Any]:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            given = iter(filled)
            whole = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in arguments]
            # JAX 0.10 aborts the process if the kernel has an argument that it never reads.
            results = evaluate_in_order(closed, whole)
            for argument, name in zip(whole, closed.jaxpr.invars, strict=True):
                if argument.size and id(name) not in carried:
                    results[0] = after(results[0], _touch(argument))
            return results

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(unmarked)(*(a for a in arguments if a.size))


def _touch(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.reshape(-1)[0] != 0
