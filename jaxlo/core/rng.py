"""Counter-based random numbers that cost a few instructions inside a compiled loop.

A key is a uint64 scalar, and it is its own 64 random bits. `fold` derives independent keys from
it with SplitMix64's mixing function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import Index

_SHUFFLE_ROUNDS = 24


def run_key(seed: int, run: int) -> np.uint64:
    """The key of one run: a function of the seed and the run's number alone."""
    return np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(1, np.uint64)[0]


def as_key(key: Array) -> Array:
    """uint64 []: a key of this module, made from one of them, a seed or a `jax.random.key`."""
    key = jnp.asarray(key)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.ndim:
        return jax.random.bits(key, dtype=jnp.uint64)
    return key if key.dtype == jnp.uint64 else fold(key.astype(jnp.uint64), 0)


def fold(key: Array, counter: Index) -> Array:
    """uint64, in the counter's shape: the keys that `key` has under these numbers."""
    z = key + (jnp.asarray(counter).astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def split(key: Array, count: int = 2) -> tuple[Array, ...]:
    """Independent keys, each in the shape of `key`."""
    return tuple(fold(key, i) for i in range(count))


def below(key: Array, bound: Index) -> Array:
    """int32, in the key's shape: uniform in [0, bound)."""
    return (((key >> 32) * jnp.asarray(bound).astype(jnp.uint64)) >> 32).astype(jnp.int32)


def solution(key: Array, alphabet: Array) -> Array:
    """uint8 [..., n]: a uniformly random solution for each key."""
    keys = fold(key[..., None], jnp.arange(len(alphabet)).reshape((1,) * key.ndim + (-1,)))
    return below(keys, jnp.broadcast_to(alphabet, keys.shape)).astype(jnp.uint8)


def half(key: Array, members: Array) -> Array:
    """uint64 [words]: each set bit of `members` with probability 1/2."""
    return members & fold(key, jnp.arange(len(members)))


def member(key: Array, members: Array) -> Array:
    """int32 []: the position of a random set bit of uint64 [words]."""
    return bits.pick(members, below(key, bits.total(members)))


def draw(key: Array, urn: Array, drawn: Array, size: Index) -> tuple[Array, Array]:
    """A Fisher-Yates step: one of `urn[drawn:size]`, and the urn without it."""
    place = drawn + below(key, size - drawn)
    return loops.load(urn, place), loops.store(urn, place, loops.load(urn, drawn))


def shuffled(key: Array, urn: Array, size: Index) -> Array:
    """The urn [m] with its first `size` entries in a uniformly random order (Fisher-Yates)."""
    if loops.in_lockstep():
        return _shuffled_at_once(key, urn, size)

    def place(turn: Array, urn: Array) -> Array:
        drawn, urn = draw(fold(key, turn), urn, turn, size)
        return loops.store(urn, turn, drawn)

    return loops.for_range(0, size, place, urn)


def _shuffled_at_once(key: Array, urn: Array, size: Index) -> Array:
    """A draw finds what the latest earlier draw of its place has left there."""
    turns = jnp.arange(len(urn), dtype=jnp.int32)
    places = turns + below(fold(key, turns), jnp.maximum(size - turns, 0))
    # A turn leaves what stands in its own place, which an earlier turn may have left in its turn.
    fillers = jnp.full_like(turns, -1).at[places].max(jnp.where(places == turns, -1, turns))
    left = loops.roots(jnp.where(fillers < 0, turns, fillers))
    places, turns, left = jax.lax.sort((places, turns, left), num_keys=1)
    is_again = (places == jnp.roll(places, 1)) & (jnp.arange(len(urn)) > 0)
    drawn = loops.gather(urn, jnp.where(is_again, jnp.roll(left, 1), places))
    return loops.scatter(jnp.zeros_like(urn), turns, drawn)


def permutation(key: Array, size: int) -> Array:
    """int32 [size]: a uniformly random order."""
    return shuffled(key, jnp.arange(size, dtype=jnp.int32), size)


def inverse(order: Array) -> Array:
    """int32 [size]: where each number stands in a permutation."""
    if loops.in_lockstep():
        return loops.scatter(jnp.zeros_like(order), order, jnp.arange(len(order)))

    def note(place: Array, places: Array) -> Array:
        return loops.store(places, loops.load(order, place), place)

    return loops.for_range(0, len(order), note, jnp.zeros_like(order))


def permuted(keys: Array, indices: Array, size: Array) -> Array:
    """Where the random permutations of [0, size) named by `keys` send `indices` (all one shape).

    This is the swap-or-not shuffle, which needs no memory however large `size` is.
    """

    def swap_or_not(turn: Array, places: Array) -> Array:
        turn_keys = fold(keys, turn)
        partners = below(turn_keys, size) - places
        partners = jnp.where(partners < 0, partners + size, partners)
        return jnp.where(fold(turn_keys, jnp.maximum(places, partners)) & 1, partners, places)

    return loops.repeat(_SHUFFLE_ROUNDS, swap_or_not, indices)
