"""A quadratic problem laid out for sweeps.

Genes are sorted by colour and cut into tiles. No two genes of a tile interact, so a tile is one
array operation, and the spins of a neighbour in all lanes are one vector load.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather, load, store
from jaxlo.linkage.colouring import Subsets, colour, two_colours
from jaxlo.linkage.sorting import stable_order
from jaxlo.problems.structured.quadratic import DenseQuadratic, Quadratic

_MOST_ROWS = 1024
_LATTICE_DEGREE = 6  # that of a cubic one


class Tiling(NamedTuple):
    """The problem on spins of ±1, [n + padding, lanes], with genes in their `places`.

    Flipping a spin loses half of the spin times its field. A gene's couplings lie in chunks, of
    which the first is empty.
    """

    places: Array  # int32 [n]
    biases: Array  # float32 [n + rows]
    chunks: Array  # int32 [n + rows + 1]: where the chunks of each place begin
    neighbours: Array  # uint32 [chunks, slots]: places
    weights: Array  # float32 [chunks, slots]
    # int32 [n + 1, 2]: the first place, and the most chunks of a gene, negated if the tile before
    # has the same colour
    tiles: Array
    count: Array  # int32 []: of tiles  # type: ignore[assignment]
    reach: Array  # float32 []: no field is larger

    @classmethod
    def of(cls, problem: Quadratic, key: Array) -> "Tiling":
        size, (rows, slots) = problem.size, tile_shape(problem)
        degrees = _degrees(problem)
        lengths = (degrees + slots - 1) // slots
        # The busiest genes first: that takes few colours, and gives a tile genes of one length.
        order = stable_order(
            rng.permutation(key, size), size - jnp.minimum(lengths, size - 1), size
        )
        colours = _colours(problem, order, degrees)
        order = stable_order(order, colours, size)
        table = (problem.coupling_count // slots + size + 1, slots)
        empty = cls(
            places=rng.inverse(order),
            biases=jnp.zeros(size + rows, jnp.float32),
            chunks=jnp.ones(size + rows + 1, jnp.int32),
            neighbours=jnp.zeros(table, jnp.uint32),
            weights=jnp.zeros(table, jnp.float32),
            tiles=jnp.zeros((size + 1, 2), jnp.int32),
            count=jnp.int32(0),
            reach=jnp.float32(0),
        )
        fill = _filled_at_once if loops.in_lockstep() else _filled_in_turn
        tiling = fill(problem, empty, order, gather(colours, order), gather(lengths, order))
        return tiling._replace(tiles=store(tiling.tiles, tiling.count, jnp.array([size, 0])))

    def random_spins(self, lanes: int, key: Array) -> Array:
        """float32 [a power of two, lanes]."""
        rows = 2 ** (len(self.biases) - 1).bit_length()
        words = rng.fold(key, jnp.arange(bits.word_count(rows * lanes)))
        ups = bits.unpack(words, rows * lanes).reshape(rows, lanes)
        return jnp.where(ups, jnp.float32(1), -1)


def tile_shape(problem: Quadratic) -> tuple[int, int]:
    """The genes in a tile, a fraction of a colour class; and the couplings in a chunk."""
    degree = problem.coupling_count / problem.size
    rows = int(np.clip(problem.size / (2 * degree + 8), 1, _MOST_ROWS))
    return 2 ** (rows.bit_length() - 1), 4 if degree <= _LATTICE_DEGREE else 8


def most_tiles(problem: Quadratic) -> int:
    """Any two colours are linked, or the higher would not have been needed."""
    colours = int(problem.coupling_count**0.5) + 1
    return min(problem.size, problem.size // tile_shape(problem)[0] + colours)


def _degrees(problem: Quadratic) -> Array:
    """int32 [n]."""
    zeros = jnp.zeros(problem.size, jnp.int32)
    if loops.in_lockstep():
        genes, _, weights = problem.all_couplings()
        return loops.add_at(zeros, genes, (weights != 0).astype(jnp.int32))

    def count_links(gene: Array, degrees: Array) -> Array:
        degree = problem.for_each_link(gene, lambda _, link, d: d + link, jnp.int32(0))
        return store(degrees, gene, degree)

    return loops.for_range(0, problem.size, count_links, zeros)


def _colours(problem: Quadratic, order: Array, degrees: Array) -> Array:
    """int32 [n]. A greedy colouring would give five to a lattice that needs two."""
    if isinstance(problem, DenseQuadratic):  # its tiles hold one gene each
        return rng.inverse(order) + 1

    def greedy(_: Array | None = None) -> Array:
        return colour(problem, Subsets.singles(order))

    if problem.coupling_count > _LATTICE_DEGREE * problem.size:
        return greedy()
    untried = (jnp.zeros_like(order), jnp.bool_(False))
    may_be_lattice = jnp.max(degrees) <= _LATTICE_DEGREE
    sides, suffice = loops.when(may_be_lattice, lambda _: two_colours(problem), untried)
    return loops.when(~suffice, greedy, sides)


def _filled_in_turn(
    problem: Quadratic, empty: Tiling, order: Array, colours: Array, lengths: Array
) -> Tiling:
    """Colours and lengths are int32 [n], by place."""
    rows, slots = tile_shape(problem)

    def add_gene(place: Array, tiling: Tiling) -> Tiling:
        first, length = load(tiling.tiles, tiling.count - 1, 0), load(lengths, place)
        is_alike = (place > 0) & (load(colours, place) == load(colours, first))
        tile = jnp.stack([place, jnp.where(is_alike, -length, length)])
        tiling = tiling._replace(
            tiles=store(tiling.tiles, tiling.count, tile),
            count=tiling.count + (~is_alike | (place - first == rows)),
        )
        return _with_couplings(problem, tiling, load(order, place), place, slots)

    return loops.for_range(0, problem.size, add_gene, empty)


def _with_couplings(
    problem: Quadratic, tiling: Tiling, gene: Array, place: Array, slots: int
) -> Tiling:
    Filling = tuple[Tiling, Array, Array, Array]  # the next entry, and sums of weights and sizes

    def add(other: Array, weight: Array, filling: Filling) -> Filling:
        tiling, entry, total, reach = filling
        slot = (entry >> (slots.bit_length() - 1), entry & (slots - 1))
        tiling = tiling._replace(
            neighbours=store(tiling.neighbours, slot, load(tiling.places, other)),
            weights=store(tiling.weights, slot, weight),
        )
        return tiling, entry + (weight != 0), total + weight, reach + abs(weight)

    start = (
        tiling,
        load(tiling.chunks, place) * slots,
        2 * load(problem.linear, gene),
        jnp.int64(0),
    )
    tiling, entry, bias, reach = problem.for_each_coupling(gene, add, start)
    return tiling._replace(
        biases=store(tiling.biases, place, bias),
        chunks=store(tiling.chunks, place + 1, (entry + slots - 1) // slots),
        reach=jnp.maximum(tiling.reach, (reach + abs(bias)).astype(jnp.float32)),
    )


def _filled_at_once(
    problem: Quadratic, empty: Tiling, order: Array, colours: Array, lengths: Array
) -> Tiling:
    size, (rows, slots) = problem.size, tile_shape(problem)
    places = jnp.arange(size, dtype=jnp.int32)
    is_alike = (places > 0) & (colours == jnp.roll(colours, 1))
    opens = (places - lax.cummax(jnp.where(is_alike, 0, places))) % rows == 0
    counts = jnp.cumsum(opens, dtype=jnp.int32)
    tiles = jnp.stack([places, jnp.where(is_alike, -lengths, lengths)], axis=1)
    chunks = loops.store_rows(empty.chunks, 1, 1 + jnp.cumsum(lengths, dtype=jnp.int32))

    genes, others, weights = problem.all_couplings()
    degrees, zeros = _degrees(problem), jnp.zeros(size, jnp.int64)
    biases = loops.add_at(2 * problem.linear, genes, weights)
    reaches = loops.add_at(zeros, genes, abs(weights)) + abs(biases)
    # A coupling's rank among all that are not zero, less that of its gene's first.
    shifts = gather(chunks, empty.places) * slots - (jnp.cumsum(degrees, dtype=jnp.int32) - degrees)
    entries = jnp.cumsum(weights != 0, dtype=jnp.int32) - 1 + gather(shifts, genes)
    entries = jnp.where(weights != 0, entries, empty.weights.size)

    def entered(table: Array, values: Array) -> Array:
        return loops.scatter(table.reshape(-1), entries, values).reshape(table.shape)

    return empty._replace(
        biases=jnp.pad(gather(biases, order).astype(jnp.float32), (0, rows)),
        chunks=chunks,
        neighbours=entered(empty.neighbours, gather(empty.places, others)),
        weights=entered(empty.weights, weights),
        tiles=loops.scatter(empty.tiles, jnp.where(opens, counts - 1, size + 1), tiles),
        count=counts[-1],
        reach=jnp.max(reaches).astype(jnp.float32),
    )
