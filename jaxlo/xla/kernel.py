"""From a function to the form in which XLA runs it fastest."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxlo.xla.fusion import tracing_for
from jaxlo.xla.ordering import after, evaluate_in_order

T = TypeVar("T")

_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|convolution|dot_general|triangular_solve|cholesky)|chlo\.top_k"
)


def tuned(function: Callable[..., T], platform: str, fused: bool) -> Callable[..., T]:
    """`function` with its buffers updated in place, and if `fused`, as a single CPU kernel.

    A kernel's first result must be a small array of integers.
    """

    def run(*args: Any) -> T:
        with tracing_for(platform):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
            evaluate = _as_single_kernel if fused else evaluate_in_order
            results = evaluate(closed, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def fits_single_kernel(program_text: str) -> bool:
    """Whether a lowered program is free of operations that only XLA's runtime can execute."""
    return _NEEDS_RUNTIME.search(program_text) is None


def _as_single_kernel(closed: Any, arguments: list[Any]) -> list[Any]:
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
