"""Connected components, as a label for each gene."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import gather, load, store


def component_labels(scopes: list[Array], members: Array) -> Array:
    """int32 [n]: the lowest gene of each gene's component.

    The `members` bool [n] of one scope are connected. Any other gene is on its own.
    """
    labels = jnp.arange(len(members), dtype=jnp.int32)
    stars = [_to_lowest(scope, members) for scope in scopes]
    pairs = jnp.concatenate(stars, axis=1)
    if loops.in_lockstep():
        return loops.settle(4, functools.partial(_hook_and_jump, pairs), labels)

    def shorten(gene: Array, labels: Array) -> Array:
        return store(labels, gene, load(labels, load(labels, gene)))

    labels = loops.for_range(0, pairs.shape[1], functools.partial(_unite, pairs), labels)
    return loops.for_range(0, len(labels), shorten, labels)


def _to_lowest(scope: Array, members: Array) -> Array:
    """int32 [2, pairs]: each member and the lowest of its scope, and any other gene twice."""
    inside = gather(members, scope)
    if len(scope) == 2:
        return jnp.where((inside[0] & inside[1])[None, :], scope, scope[:1])
    lowest = jnp.min(jnp.where(inside, scope, len(members)), axis=0, keepdims=True)
    return jnp.stack([scope, jnp.where(inside, lowest, scope)]).reshape(2, -1)


def _hook_and_jump(pairs: Array, labels: Array) -> Array:
    """Hang the higher label of each pair below the lower, and shorten all chains of labels."""
    first, second = gather(labels, pairs)
    labels = loops.min_at(labels, jnp.maximum(first, second), jnp.minimum(first, second))
    return gather(labels, gather(labels, gather(labels, labels)))


def _unite(pairs: Array, pair: Array, labels: Array) -> Array:
    """Rem's algorithm: climb from both genes, and splice the higher chain into the lower."""
    Climb = tuple[Array, Array, Array]

    def differ(climb: Climb) -> Array:
        labels, first, second = climb
        return load(labels, first) != load(labels, second)

    def splice(climb: Climb) -> Climb:
        labels, first, second = climb
        above = load(labels, first), load(labels, second)
        higher, lower = loops.select(above[0] > above[1], (first, second), (second, first))
        return store(labels, higher, jnp.minimum(*above)), jnp.maximum(*above), lower

    return loops.while_loop(differ, splice, (labels, load(pairs, 0, pair), load(pairs, 1, pair)))[0]
