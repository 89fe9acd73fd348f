"""A start from unit propagation: genes get their values in turn, and the rows force others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops, rng
from jaxlo.core.loops import load, store
from jaxlo.problems.constraints.rows import Rows

_OPEN = 2


class _Partial(NamedTuple):
    values: Array  # uint8 [n]: 0, 1 or _OPEN
    queue: Array  # int32 [n + 1]: the genes, in the order in which they got their values
    count: Array  # int32 []: of those  # type: ignore[assignment]
    rooms: Array  # int64 [m, 2]: the highest activity less the lower bound, and the other way round

    def set_if(self, is_due: Array, gene: Array, value: Array) -> "_Partial":
        old = load(self.values, gene)
        is_new = is_due & (old == _OPEN)
        return self._replace(
            values=store(self.values, gene, jnp.where(is_new, value, old)),
            queue=store(self.queue, self.count, gene),
            count=self.count + is_new,
        )


def propagated(rows: Rows, wishes: Array, key: Array) -> Array:
    """uint8 [n]: the binary `wishes` in a random order, but for the values that hard rows force.

    A row that can no longer be met is left broken.
    """
    size, count, order = len(wishes), len(rows.lower), rng.permutation(key, len(wishes))

    def force(row: Array, partial: _Partial) -> _Partial:
        below, above = load(partial.rooms, row, 0), load(partial.rooms, row, 1)
        room = jnp.minimum(below, above)

        def force_gene(gene: Array, coefficient: Array, partial: _Partial) -> _Partial:
            value = (coefficient > 0) == (below < above)
            return partial.set_if(jnp.abs(coefficient) > room, gene, value)

        is_tight = (room >= 0) & (room < load(rows.reach, row)) & (load(rows.prices, row) == 0)
        return rows.for_each_member(row, force_gene, partial, is_tight)

    @loops.spread
    def advance(done: Array, turn: Array, partial: _Partial) -> tuple[Array, Array, _Partial]:
        is_free, wished = done == partial.count, load(order, turn)
        partial = partial.set_if(is_free, wished, load(wishes, wished))
        gene = load(partial.queue, done)
        value = load(partial.values, gene) != 0

        def narrow(row: Array, coefficient: Array, partial: _Partial) -> _Partial:
            side = ((coefficient > 0) == value).astype(jnp.int32)
            room = load(partial.rooms, row, side) - jnp.abs(coefficient)
            return force(row, partial._replace(rooms=store(partial.rooms, (row, side), room)))

        has_gene = done < partial.count
        partial = loops.when(has_gene, lambda p: rows.for_each_use(gene, narrow, p), partial)
        return done + has_gene, turn + is_free, partial

    highest, lowest = (
        loops.add_at(jnp.zeros(count, jnp.int64), rows.owners, part(rows.members[:, 1], 0))
        for part in (jnp.maximum, jnp.minimum)
    )
    rooms = jnp.stack([highest - rows.lower, rows.upper - lowest], axis=1)
    zero = jnp.int32(0)
    partial = _Partial(
        jnp.full(size, _OPEN, jnp.uint8), jnp.zeros(size + 1, jnp.int32), zero, rooms
    )
    start = zero, zero, loops.for_range(0, count, force, partial)
    *_, partial = loops.while_loop(loops.spread(lambda done, *_: done < size), advance, start)
    return partial.values
