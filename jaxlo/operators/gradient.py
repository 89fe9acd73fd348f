"""A start from the gradient: climb the multilinear relaxation with momentum, and round."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import rng
from jaxlo.problems.base import Problem
from jaxlo.problems.relaxation import Relaxation

_STEPS = 200
_RATE = 0.3
_MOMENTUM = 0.5
_BOLDNESS = (0.2, 4.0)  # the weight of the slope against the entropy, first and last
_NOISE = 0.01  # of the first logits; it only breaks symmetries


def gradient_start(problem: Problem, key: Array) -> Array:
    """uint8 [n]. It evaluates no solution. Call it under `jax.enable_x64()`, not under `jit`."""
    allowed = jnp.arange(problem.largest_alphabet)[None, :] < jnp.asarray(problem.alphabet)[:, None]
    return _ascend(Relaxation.of(problem), allowed, rng.as_key(key))


@jax.jit
def _ascend(relaxation: Relaxation, allowed: Array, key: Array) -> Array:
    import optax  # only here, since importing it takes as long as a small search

    optimiser = optax.sgd(_RATE, momentum=_MOMENTUM)
    boldness = optax.exponential_decay(_BOLDNESS[0], _STEPS, _BOLDNESS[1] / _BOLDNESS[0])

    def chances_of(logits: Array) -> Array:
        return jax.nn.softmax(logits, where=allowed)

    def slopes_at(logits: Array) -> Array:
        slopes = jax.grad(relaxation.expected)(chances_of(logits))
        return jnp.where(allowed, slopes - jnp.mean(slopes, 1, keepdims=True, where=allowed), 0)

    def advance(step: Array, loop: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        logits, velocity = loop
        # The natural gradient of the relaxation plus an entropy whose weight fades.
        changes, velocity = optimiser.update(
            logits - boldness(step) * slopes_at(logits) / scale, velocity
        )
        return logits + changes, velocity

    draws = rng.below(rng.fold(key, jnp.arange(allowed.size).reshape(allowed.shape)), 2**30)
    logits = _NOISE * (draws / 2**29 - 1)
    scale = jnp.maximum(
        jnp.sqrt(jnp.mean(slopes_at(logits * 1e4) ** 2)), 1e-300
    )  # at a random solution
    logits, _ = jax.lax.fori_loop(0, _STEPS, advance, (logits, optimiser.init(logits)))
    return jnp.argmax(chances_of(logits), axis=1).astype(jnp.uint8)
