"""A start from the gradient: climb the multilinear relaxation with momentum, and round."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import rng
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.relaxation import Relaxation

_STEPS = 300
_MOMENTUM = 0.95
_BOLDNESS = 0.25  # of a typical slope, against the first pull towards even chances
_NOISE = 0.01  # of the first chances; it only breaks symmetries
_POWER_STEPS = 12


def gradient_start(problem: Landscape, key: Array) -> Array:
    """uint8 [n]. It evaluates no solution. Call it under `jax.enable_x64()`, not under `jit`."""
    allowed = jnp.arange(problem.largest_alphabet)[None, :] < jnp.asarray(problem.alphabet)[:, None]
    return _ascend(Relaxation.of(problem), allowed, rng.as_key(key))


@jax.jit
def _ascend(relaxation: Relaxation, allowed: Array, key: Array) -> Array:
    """A pull towards even chances fades, so the genes settle one after another."""
    import optax  # only here, since importing it takes as long as a small search

    def centred(values: Array) -> Array:
        return jnp.where(allowed, values - jnp.mean(values, 1, keepdims=True, where=allowed), 0)

    def slopes_at(chances: Array) -> Array:
        return centred(jax.grad(relaxation.expected)(chances))

    def size_of(values: Array) -> Array:
        return jnp.maximum(jnp.sqrt(jnp.mean(values**2, where=allowed)), 1e-150)

    even = allowed / jnp.sum(allowed, 1, keepdims=True)
    draws = rng.below(rng.fold(key, jnp.arange(allowed.size).reshape(allowed.shape)), 2**30)
    noise = centred(draws.astype(jnp.float64) / 2**29 - 1)
    corner = jax.nn.one_hot(jnp.argmax(jnp.where(allowed, noise, -2), 1), allowed.shape[1])
    weight = _BOLDNESS / size_of(slopes_at(corner))

    def bend(_: Array, direction: Array) -> Array:
        return jax.jvp(slopes_at, (even,), (direction / size_of(direction),))[1]

    # A step that is long for the sharpest curvature would make all genes swing together.
    curvature = weight * size_of(jax.lax.fori_loop(0, _POWER_STEPS, bend, noise))
    optimiser = optax.sgd(jnp.minimum(1, 2.5 / (1 + curvature)), momentum=_MOMENTUM)
    pull = optax.linear_schedule(1, 0, _STEPS)

    def advance(step: Array, loop: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        chances, velocity = loop
        downhill = pull(step) * (chances - even) - weight * slopes_at(chances)
        changes, velocity = optimiser.update(downhill, velocity)
        moved = jnp.maximum(chances + changes, 0)
        # A chance that reaches 0 loses its speed there.
        velocity = jax.tree.map(lambda v: _along_face(v, moved > 0), velocity)
        return moved / jnp.sum(moved, 1, keepdims=True), velocity

    start = even * (1 + _NOISE * noise)
    chances, _ = jax.lax.fori_loop(0, _STEPS, advance, (start, optimiser.init(start)))
    return jnp.argmax(chances, axis=1).astype(jnp.uint8)


def _along_face(speeds: Array, free: Array) -> Array:
    """float64 [n, values]: speeds that leave each gene's sum of chances as it is."""
    return jnp.where(free, speeds - jnp.mean(speeds, 1, keepdims=True, where=free), 0)
