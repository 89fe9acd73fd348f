"""Arrays on a device, with as little as possible sent to it or fetched from it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_ROWS_AT_ONCE = 128
_SMALL_BYTES = 2**16


def is_host(device: Any) -> bool:
    """Whether its arrays lie in the host's own memory."""
    return device.platform == "cpu"


def is_out_of_memory(error: BaseException) -> bool:
    said = str(error).lower()
    is_jaxs = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return isinstance(error, MemoryError) or (
        is_jaxs and any(word in said for word in ("resource_exhausted", "out of memory"))
    )


def filled(shapes: Any, contents: Any, device: Any) -> Any:
    """Arrays of these shapes: `contents`, lengthened with zeros. None gives zeros alone."""
    leaves, structure = jax.tree.flatten(shapes)
    given = [None] * len(leaves) if contents is None else jax.tree.leaves(contents)
    if is_host(device):  # a program takes these several times faster than `device_put` does
        arrays = (
            # Zeros that take no memory spare the copy half of its page faults.
            np.broadcast_to(np.zeros((), like.dtype), like.shape)
            if array is None
            else padded(array, like)
            for array, like in zip(given, leaves, strict=True)
        )
        return jax.tree.unflatten(structure, arrays)
    with jax.default_device(device):
        return jax.tree.unflatten(structure, _padded_on_device(given, tuple(leaves)))


def placed(tree: Any, device: Any) -> Any:
    """On the host, a program copies a small array faster than `device_put` takes it once."""
    if not is_host(device):
        return jax.device_put(tree, device)
    return jax.tree.map(lambda a: jax.device_put(a, device) if a.nbytes > _SMALL_BYTES else a, tree)


def padded(array: np.ndarray | None, like: Any) -> np.ndarray:
    if array is not None and array.shape == like.shape:
        return array
    longer = np.zeros(like.shape, like.dtype)
    if array is not None:
        longer[tuple(map(slice, array.shape))] = array
    return longer


def leading_rows(array: jax.Array, count: int, device: Any) -> np.ndarray:
    """`array[..., :count, :]` on the host."""
    if is_host(device):
        return np.asarray(array)[..., :count, :].copy()
    count = min(count, array.shape[-2])
    pages = [_page(array, start) for start in range(0, max(count, 1), _ROWS_AT_ONCE)]
    return np.concatenate(jax.device_get(pages), axis=-2)[..., :count, :]


@functools.partial(jax.jit, static_argnums=1)
def _padded_on_device(arrays: list[Any], shapes: tuple[Any, ...]) -> list[jax.Array]:
    return [
        jnp.zeros(like.shape, like.dtype)
        if array is None
        else jax.lax.dynamic_update_slice(
            jnp.zeros(like.shape, like.dtype), array, (0,) * like.ndim
        )
        for array, like in zip(arrays, shapes, strict=True)
    ]


@jax.jit
def _page(array: jax.Array, start: int) -> jax.Array:
    return jnp.take(array, start + np.arange(_ROWS_AT_ONCE), axis=-2, mode="clip")
