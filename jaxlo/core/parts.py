"""What the exchangeable parts of an algorithm have in common."""

from abc import ABC

import jax.numpy as jnp
from jax import Array

from jaxlo.core.shapes import check_array


class Part(ABC):  # noqa: B024
    """It proposes, in pure `jax.numpy` for one run. jaxlo evaluates, counts and accepts."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def proposed(method: object, candidate: Array, parent: Array, alphabet: Array) -> Array:
    """uint8 [n]: what a part's method has returned. A gene with no valid value is the parent's."""
    check_array(
        f"the result of {getattr(method, '__qualname__', method)}",
        candidate,
        parent.shape,
        whole=True,
    )
    values = jnp.asarray(candidate).astype(jnp.int64)
    return jnp.where((values >= 0) & (values < alphabet), values, parent).astype(jnp.uint8)
