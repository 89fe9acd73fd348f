"""Whether a traced program can be one kernel: some operations only XLA's runtime can execute."""

import re
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(custom_call|sort|fft|convolution|dot_general|triangular_solve|cholesky)|chlo\.top_k"
)
# To save time. Any other operation is lowered on its own, to see what it becomes.
_PLAIN = re.compile(
    r"abs|add|and|arg(max|min)|axis_index|bitcast_convert_type|broadcast_in_dim|clamp|clz|"
    r"concatenate|convert_element_type|copy|cum(sum|max|min)|div|dynamic_(update_)?slice|eq|exp|"
    r"floor|gather|[gl][et]|integer_pow|iota|is_finite|log|max|min|mul|ne|neg|not|"
    r"optimization_barrier|or|p(max|min|sum)|pad|population_count|reduce_\w+|rem|reshape|rev|round|"
    r"select_n|shift_\w+|sign|slice|split|sqrt|squeeze|stack|stop_gradient|sub|transpose|unstack|xor"
)


def fits_single_kernel(closed: Any) -> bool:
    if closed.effects:  # it prints, or calls Python
        return False
    unusual = {
        (e.primitive.name, *(name.aval.dtype for name in e.invars)): e
        for e in operations(closed.jaxpr)
        if not _PLAIN.fullmatch(e.primitive.name)
    }
    return all(map(_is_plain, unusual.values()))


def operations(jaxpr: Any) -> Iterator[Any]:
    """Without the loops and calls, but with all that is inside them."""
    waiting, seen = [jaxpr], {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            if not (inner := {id(part): part for part in jaxprs_in_params(equation.params)}):
                yield equation
            waiting += [part for place, part in inner.items() if place not in seen]
            seen.update(inner)


def _is_plain(equation: Any) -> bool:
    primitive = equation.primitive
    shapes = [jax.ShapeDtypeStruct(name.aval.shape, name.aval.dtype) for name in equation.invars]
    alone = jax.jit(lambda *a: primitive.bind(*a, **primitive.get_bind_params(equation.params)))
    try:
        text = alone.trace(*shapes).lower(lowering_platforms=("cpu",)).as_text()
    except Exception:  # it has no meaning on its own
        return False
    return _NEEDS_RUNTIME.search(text) is None
