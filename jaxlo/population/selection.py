"""A population as a linkage model sees it: after selection, and a block of 64 at a time."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.bits import WORD
from jaxlo.core.loops import Index, gather, load
from jaxlo.population.pools import Pools
from jaxlo.problems.landscape import Landscape


@dataclasses.dataclass(frozen=True)
class Population:
    """The solutions to learn from. Their number is only known while the search runs."""

    problem: Landscape
    pools: Pools
    pool: Index
    has_tournament: bool = False  # then its members are the winners of binary tournaments
    key: Array | None = None

    @property
    def size(self) -> Array:
        """int32 []: the number of solutions."""
        return self.pools.size(self.pool)

    @property
    def alphabet(self) -> Array:
        """int32 [n]: how many values each gene has."""
        return jnp.asarray(self.problem.alphabet)

    def total(self, function: Callable[[Array], Array]) -> Array:
        """The sum of `function(solution)` over all solutions, which it gets as int32 [n]."""

        def sum_of(page: Index) -> Array:
            values = jax.vmap(function)(self.block(page).astype(jnp.int32))
            is_present = page * WORD + jnp.arange(WORD) < self.size
            return jnp.sum(jnp.where(is_present, values.T, 0), axis=-1).T

        zeros = jnp.zeros_like(jax.eval_shape(sum_of, 0))
        return loops.for_range(0, bits.page_count(self.size), lambda i, s: s + sum_of(i), zeros)

    def sample(self, key: Array, count: int) -> Array:
        """int32 [count, n]: random solutions, with replacement."""
        numbers = rng.below(rng.fold(key, jnp.arange(count)), self.size)
        return self.problem.unpack(self._genomes(numbers)).astype(jnp.int32)

    def block(self, page: Index) -> Array:
        """uint8 [64, n]: the solutions from 64 page onwards. Past the end they are stale."""
        if self.has_tournament:
            numbers = jnp.minimum(page * WORD + jnp.arange(WORD, dtype=jnp.int32), self.size - 1)
            return self.problem.unpack(self._genomes(numbers))
        blocks = self.pools.genomes.reshape(-1, WORD, self.problem.words)
        return self.problem.unpack(load(blocks, load(self.pools.pages, self.pool, page)))

    def columns(self, page: Array) -> Array:
        """uint64 [n]: the same for binary genes, with a bit for each solution."""
        if self.has_tournament:
            return bits.columns_of(self.block(page) != 0)
        return self.pools.block_columns(self.pool, page)[: self.problem.size]

    def _genomes(self, numbers: Array) -> Array:
        """Two random orders are laid end to end and neighbours duel, so each enters twice."""
        pools, size = self.pools, self.size

        def slots_of(members: Array) -> Array:
            return gather(load(pools.pages, self.pool), members >> 6) * WORD + (members & 63)

        if not self.has_tournament:
            return gather(pools.genomes, slots_of(numbers))
        assert self.key is not None
        places = 2 * numbers[None, :] + jnp.arange(2, dtype=jnp.int32)[:, None]
        is_later, key = places >= size, rng.fold(self.key, 0)
        first, second = slots = slots_of(
            rng.permuted(rng.fold(key, is_later), places - is_later * size, size)
        )
        first_score, second_score = gather(pools.scores, slots)
        return gather(pools.genomes, jnp.where(second_score > first_score, second, first))
