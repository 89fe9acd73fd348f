"""The exact optimum of a polynomial whose graph is narrow, by eliminating one gene after another.

The gene with the fewest neighbours goes next. Its table holds the best that its terms and those of
the genes before it can give, for each value of itself and its neighbours, which are then joined.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import gather, load, store
from jaxlo.problems.structured.polynomial import Polynomial

_WIDEST = 16  # genes in a table
_MOST_ENTRIES = 2**19  # of all tables


class _Plan(NamedTuple):
    scopes: Array  # int32 [n, _WIDEST]: for each turn, its gene and that one's neighbours; then -1
    starts: Array  # int32 [n + 1]: each turn's range among the entries
    turns: Array  # int32 [n]: each gene's
    fits: Array  # bool []


def best_if_narrow(model: Polynomial, otherwise: Array) -> tuple[Array, Array]:
    """uint8 [n]: a best solution, or the other one if the tables are too large; and which it is."""
    room = min(_MOST_ENTRIES, model.size << min(model.size, _WIDEST))
    plan = _planned(model, room)
    best = loops.when(plan.fits, lambda _: _chosen(plan, _tables(model, plan, room)), otherwise)
    return best, plan.fits


def _planned(model: Polynomial, room: int) -> _Plan:
    size, words = model.size, model.words
    genes, gone = jnp.arange(size, dtype=jnp.int32), size + 1

    @loops.spread
    def eliminate(
        turn: Array, graph: Array, degrees: Array, plan: _Plan
    ) -> tuple[Array, Array, _Plan]:
        gene = loops.computed(lambda: (jnp.min(degrees * size + genes) % size).astype(jnp.int32))
        own = bits.only(gene, words)
        others = loops.computed(lambda: load(graph, gene) & ~own)

        @loops.spread
        def join(
            other: Array, count: Array, graph: Array, degrees: Array, scopes: Array
        ) -> tuple[Array, Array, Array, Array]:
            row = loops.computed(lambda: (load(graph, other) | others) & ~own)
            scopes = store(scopes, (turn, jnp.minimum(count, _WIDEST - 1)), other)
            return (
                count + 1,
                store(graph, other, row),
                store(degrees, other, bits.total(row)),
                scopes,
            )

        start = jnp.int32(1), graph, store(degrees, gene, gone), store(plan.scopes, (turn, 0), gene)
        count, graph, degrees, scopes = bits.for_each_set(others, join, start)
        end = load(plan.starts, turn) + (1 << jnp.minimum(count, _WIDEST))
        fits = (count <= _WIDEST) & (end <= room)
        starts, turns = store(plan.starts, turn + 1, end), store(plan.turns, gene, turn)
        return graph, degrees, _Plan(scopes, starts, turns, fits)

    degrees = jnp.sum(bits.popcount(model.neighbours), axis=1, dtype=jnp.int64)
    scopes, starts = jnp.full((size, _WIDEST), -1, jnp.int32), jnp.zeros(size + 1, jnp.int32)
    start = model.neighbours, degrees, _Plan(scopes, starts, genes, jnp.bool_(True))
    *_, plan = loops.for_range(0, size, eliminate, start, loops.spread(lambda _, __, p: p.fits))
    return plan


def _tables(model: Polynomial, plan: _Plan, room: int) -> Array:
    """int64 [room]. Bit j of an entry's place in its table is the value of gene j of the scope."""

    def first_turn(genes: Array) -> Array:
        return jnp.min(jnp.where(genes < 0, model.size, gather(plan.turns, jnp.maximum(genes, 0))))

    def bits_in(turn: Array, genes: Array) -> Array:
        """int32 [k]: each gene's bit in that turn's table; 0 for -1."""
        is_same = (load(plan.scopes, turn)[None, :] == genes[:, None]) & (genes[:, None] >= 0)
        return jnp.sum(is_same << jnp.arange(_WIDEST, dtype=jnp.int32)[None, :], 1, jnp.int32)

    def add(tables: Array, place: Array, amount: Array) -> Array:
        return store(tables, place, load(tables, place) + amount)

    def enter(term: Array, tables: Array) -> Array:
        members = load(model.members, term)
        turn = loops.computed(first_turn, members)
        place = loops.computed(
            lambda: load(plan.starts, turn) + jnp.sum(bits_in(turn, members), dtype=jnp.int32)
        )
        return add(tables, place, load(model.coefficients, term))

    def sum_subsets(turn: Array, tables: Array) -> Array:
        """From coefficients to values."""
        first, count = (
            load(plan.starts, turn),
            load(plan.starts, turn + 1) - load(plan.starts, turn),
        )

        def along(bit: Array, tables: Array) -> Array:
            def add_lower(i: Array, tables: Array) -> Array:
                return add(tables, first + i, (i >> bit & 1) * load(tables, first + (i ^ 1 << bit)))

            return loops.for_range(0, count, add_lower, tables)

        tables = add(tables, first + 1, load(model.linear, load(plan.scopes, turn, 0)))
        return loops.for_range(0, bits.lowest_set(count.astype(jnp.uint64)), along, tables)

    def pass_on(turn: Array, tables: Array) -> Array:
        """The best over its gene's values goes into the table of the neighbour that is next."""
        others = load(plan.scopes, turn)[1:]
        heir = loops.computed(first_turn, others)
        masks, first = loops.computed(bits_in, heir, others), load(plan.starts, heir)
        strides = 2 << jnp.arange(_WIDEST - 1, dtype=jnp.int32)

        def add_best(i: Array, tables: Array) -> Array:
            own = load(plan.starts, turn) + jnp.sum(
                jnp.where(masks & i, strides, 0), dtype=jnp.int32
            )
            return add(tables, first + i, jnp.maximum(load(tables, own), load(tables, own + 1)))

        return loops.for_range(0, load(plan.starts, heir + 1) - first, add_best, tables)

    tables = loops.for_range(1, model.count + 1, enter, jnp.zeros(room, jnp.int64))
    tables = loops.for_range(0, model.size, sum_subsets, tables)
    return loops.for_range(0, model.size, pass_on, tables)


def _chosen(plan: _Plan, tables: Array) -> Array:
    size = len(plan.turns)

    def choose(number: Array, solution: Array) -> Array:
        scope = load(plan.scopes, turn := size - 1 - number)
        values = jnp.where(scope < 0, 0, gather(solution, jnp.maximum(scope, 0))).astype(jnp.int32)
        place = jnp.sum(values << jnp.arange(_WIDEST, dtype=jnp.int32), dtype=jnp.int32)
        place += load(plan.starts, turn)
        return store(solution, scope[0], load(tables, place + 1) > load(tables, place))

    return loops.for_range(0, size, choose, jnp.zeros(size, jnp.uint8))
