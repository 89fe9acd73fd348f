"""Choosing a donor: uniformly among the members of a pool that qualify."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.bits import WORD
from jaxlo.loops import load
from jaxlo.operators.pools import Pools

_GUESSES = 3


class Donors(NamedTuple):
    pools: Pools
    pool: Array  # int32 []
    excluded: Array  # int32 []: the receiver's own place in the pool, or the pool's size


def find_donor(
    donors: Donors, genome: Array, subset: Array, given: Array | None, exhaustive: bool, key: Array
) -> Array:
    """uint64 [words]: a donor's genome, or `genome` itself if no member qualifies.

    A donor must agree with `genome` on the mask `given`. In an exhaustive search it must also
    differ on the mask `subset`. A few guesses usually find one; then all members are searched.
    """
    pools, pool, excluded = donors
    size = pools.size(pool)
    others = size - (excluded < size)
    contested = (load(pools.ones, pool) & ~genome) | (load(pools.zeros, pool) & genome)
    hopeful = bits.any_set(subset & contested) & (others > 0)

    def genome_of(member: Array) -> Array:
        return load(pools.genomes, pools.slot(pool, member))

    def guess(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        member = rng.below(rng.fold(key, loop[0]), others)
        member += member >= excluded
        differences = genome_of(member) ^ genome
        qualifies = bits.any_set(differences & subset) if exhaustive else jnp.bool_(True)
        if given is not None:
            qualifies &= ~bits.any_set(differences & given)
        return loop[0] + 1, jnp.where(qualifies, member, -1)

    def search(_: Array) -> Array:
        same = None if given is None else given & contested
        different = subset & contested if exhaustive else None
        return _search_all(donors, genome, same, different, rng.fold(key, _GUESSES))

    start = (jnp.where(hopeful, 0, _GUESSES).astype(jnp.int32), jnp.int32(-1))
    _, member = loops.while_loop(lambda loop: (loop[0] < _GUESSES) & (loop[1] < 0), guess, start)
    if exhaustive or given is not None:
        member = loops.when(hopeful & (member < 0), search, member)
    return jnp.where(member >= 0, genome_of(member), genome)


def _search_all(
    donors: Donors, genome: Array, same: Array | None, different: Array | None, key: Array
) -> Array:
    """int32 []: a random member that qualifies, or -1. Tests 64 members with each instruction."""
    pools, pool, excluded = donors
    size = pools.size(pool)

    def sample_page(page: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        seen, chosen_page, chosen = sample
        block = load(pools.pages, pool, page)
        fit = bits.lowest_bits(size - page * WORD) & ~bits.single(excluded - page * WORD)
        if same is not None:
            fit = _agreeing(pools.columns, block, fit, genome, same)
        if different is not None:
            fit &= ~_agreeing(pools.columns, block, fit, genome, different)
        seen += bits.popcount(fit)
        replaces = rng.below(rng.fold(key, page), seen) < bits.popcount(fit)
        return seen, jnp.where(replaces, page, chosen_page), jnp.where(replaces, fit, chosen)

    nothing = (jnp.int32(0), jnp.int32(0), jnp.uint64(0))
    seen, page, chosen = loops.for_range(0, (size + 63) >> 6, sample_page, nothing)
    lane = bits.nth_set(chosen, rng.below(key, bits.popcount(chosen)))
    return jnp.where(seen > 0, page * WORD + lane, -1)


def _agreeing(columns: Array, block: Array, among: Array, genome: Array, mask: Array) -> Array:
    """uint64 []: those of a block's members `among` that equal `genome` on the mask."""
    if loops.in_lockstep():
        count = columns.shape[1]
        differences = load(columns, block) ^ -bits.unpack(genome, count).astype(jnp.uint64)
        return among & ~bits.union(jnp.where(bits.unpack(mask, count) != 0, differences, bits.NONE))

    def narrow(bit: Array, left: Array) -> Array:
        return left & ~(load(columns, block, bit) ^ -bits.field(genome, bit).astype(jnp.uint64))

    return bits.for_each_set(mask, narrow, among, proceed=lambda left: left != 0)
