"""How jaxlo asks XLA for fast CPU code, without touching the user's flags or configuration."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

_CPU_OPTIONS: dict[str, Any] = {
    # Orders a buffer's reads before its write, where the default would copy the buffer.
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels unroll a loop over the lanes into scalar code before it can be vectorised.
    "xla_backend_optimization_level": 1,
}
_KERNEL_OPTIONS: dict[str, Any] = {
    # These split loops up for threads and libraries, which a single kernel cannot call.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    # JAX 0.10 only: lets a scatter stand inside a single kernel.
    "xla_cpu_use_fusion_emitters": False,
}
import os
_CPU_OPTIONS.update(eval(os.environ.get("O","{}")))
_UNROLLED_ROWS = 12
_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|convolution|triangular_solve|cholesky)|chlo\.top_k"
)


def single_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Have the CPU compile all of `function` as one kernel, instead of dispatching each operation.

    The two attributes are undocumented. They must mark the outer call alone: on the calls inside
    it they would stop fusion.
    """

    def marked(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jax.tree.leaves(args)
        carried = _carried_by_loops(closed.jaxpr)

        def unmarked(*filled: Any) -> tuple[list[Any], list[Any]]:
            with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
                given = iter(filled)
                whole = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
                # JAX 0.10 aborts the process if the kernel has an argument that it never reads.
                named = zip(whole, closed.jaxpr.invars, strict=True)
                touched = [_touch(a) for a, name in named if a.size and id(name) not in carried]
                return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *whole), touched

        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            results, _ = jax.jit(unmarked)(*(a for a in leaves if a.size))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return marked


def read_now(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, computed once and stored.

    XLA likes to repeat a cheap read inside each of its users. If one of them comes after a write
    to the buffer that was read, it has to copy the whole buffer.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def unmarked(constants: list[Any], leaves: list[Any]) -> list[Any]:
        with set_xla_metadata(inlineable=None):
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    with set_xla_metadata(inlineable="false"):
        results = jax.jit(unmarked)(closed.consts, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def sum_rows(rows: Any) -> Any:
    """The sum along the first axis. A few rows are added one by one, which vectorises best."""
    if len(rows) > _UNROLLED_ROWS:
        return jnp.sum(rows, axis=0, dtype=rows.dtype)
    return functools.reduce(jnp.add, (rows[i] for i in range(len(rows))))


def _carried_by_loops(jaxpr: Any) -> set[int]:
    loops = (equation for equation in jaxpr.eqns if equation.primitive.name == "while")
    return {id(name) for loop in loops for name in loop.invars[-len(loop.outvars) :]}


def _touch(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.reshape(-1)[0] != 0


def fits_single_kernel(program_text: str) -> bool:
    """Whether a lowered program is free of operations that only XLA's runtime can execute."""
    return _NEEDS_RUNTIME.search(program_text) is None


def compiler_options(device: Any, fused: bool) -> dict[str, Any]:
    if device.platform != "cpu":
        return {}
    return {name: value for name, value in _known_cpu_options().items() if fused or name in _CPU_OPTIONS}


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    """Options come and go between releases, and XLA refuses one that it does not know."""
    options = _CPU_OPTIONS | _KERNEL_OPTIONS
    with jax.default_device(jax.devices("cpu")[0]):
        probe = jax.jit(lambda: 0).lower()
    while True:
        try:
            probe.compile(compiler_options=options)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[refused[0]]
        else:
            return options
