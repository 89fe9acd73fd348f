"""Metropolis sweeps over a quadratic problem, on many genes and many lanes at once.

Genes are sorted by colour and cut into tiles. No two genes of a tile interact, so a tile is one
array operation, and the spins of a neighbour in all lanes are one vector load.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo import loops, rng
from jaxlo.linkage.colouring import Subsets, colour
from jaxlo.linkage.sorting import stable_order
from jaxlo.loops import gather, load, store
from jaxlo.problems.quadratic import Quadratic
from jaxlo.xla import read_now

_MOST_ROWS = 1024
_DRAWS = 4096
_EXPONENTIALS = np.random.default_rng(0).permutation(-np.log((np.arange(_DRAWS) + 0.5) / _DRAWS))


class Survey(NamedTuple):
    merits: Array  # float32 [lanes]: in the order of the scores, but for rounding
    uphill: Array  # int32 []: flips that would lose
    taken: Array  # int32 []: of those, how many a sweep would make


class Tiling(NamedTuple):
    """The problem on spins of ±1, float32 [n + padding, lanes], with genes in their `places`.

    Flipping a spin loses half of the spin times its field. A gene's couplings lie in chunks, of
    which the first is empty.
    """

    places: Array  # int32 [n]
    biases: Array  # float32 [n + rows]
    chunks: Array  # int32 [n + rows + 1]: where the chunks of each place begin
    neighbours: Array  # uint32 [chunks, slots]: places
    weights: Array  # float32 [chunks, slots]
    tiles: Array  # int32 [n + 1, 2]: the first place, and the most chunks of a gene
    count: Array  # int32 []: of tiles  # type: ignore[assignment]
    reach: Array  # float32 []: no field is larger

    @classmethod
    def of(cls, problem: Quadratic, key: Array) -> "Tiling":
        size, (rows, slots) = problem.size, _tile_shape(problem)

        def count_links(gene: Array, degrees: Array) -> Array:
            degree = problem.for_each_link(gene, lambda _, link, d: d + link, jnp.int32(0))
            return store(degrees, gene, degree)

        degrees = loops.for_range(0, size, count_links, jnp.zeros(size, jnp.int32))
        lengths = (degrees + slots - 1) // slots
        # The busiest genes first: that takes few colours, and gives a tile genes of one length.
        order = stable_order(
            rng.permutation(key, size), size - jnp.minimum(lengths, size - 1), size
        )
        colours = colour(problem, Subsets.singles(order))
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

        def add_gene(place: Array, tiling: Tiling) -> Tiling:
            gene, first = load(order, place), load(tiling.tiles, tiling.count - 1, 0)
            is_full = (place == 0) | (place - first == rows)
            opens = is_full | (load(colours, gene) != load(colours, load(order, first)))
            tiles = store(tiling.tiles, tiling.count, jnp.stack([place, load(lengths, gene)]))
            tiling = tiling._replace(tiles=tiles, count=tiling.count + opens)
            return _with_couplings(problem, tiling, gene, place, slots)

        tiling = loops.for_range(0, size, add_gene, empty)
        return tiling._replace(tiles=store(tiling.tiles, (tiling.count, 0), size))

    def random_spins(self, lanes: int, key: Array) -> Array:
        rows = 2 ** (len(self.biases) - 1).bit_length()
        keys = rng.fold(key, jnp.arange(rows * lanes)).reshape(rows, lanes)
        return jnp.where(keys & 1, jnp.float32(1), -1)

    def solution(self, spins: Array, lane: Array) -> Array:
        """uint8 [n]."""
        own = gather(spins.reshape(-1), self.places * spins.shape[1] + lane)
        return (own > 0).astype(jnp.uint8)

    def sweep(
        self, problem: Quadratic, spins: Array, temperature: Array, allowed: Array, key: Array
    ) -> Array:
        """Try to flip each spin, but no more than `allowed` of them."""
        rows, lanes = _tile_shape(problem)[0], spins.shape[1]
        numbers = jnp.arange(rows * lanes, dtype=jnp.int32).reshape(rows, lanes)

        def flip(tile: Array, spins: Array) -> Array:
            first, own, fields = self._local_fields(problem, spins, tile)
            end = jnp.minimum(load(self.tiles, tile + 1, 0).astype(jnp.int64) * lanes, allowed)
            is_tried = numbers < (end - first.astype(jnp.int64) * lanes).astype(jnp.int32)
            bearable = temperature * _draws(rng.fold(key, tile), own.shape)
            flips = is_tried & (own * fields <= bearable)
            return loops.store_rows(spins, first, jnp.where(flips, -own, own))

        return loops.for_range(0, self.count, flip, spins)

    def survey(self, problem: Quadratic, spins: Array, temperature: Array, key: Array) -> Survey:
        rows, lanes = _tile_shape(problem)[0], spins.shape[1]

        def add_tile(tile: Array, sums: Survey) -> Survey:
            first, own, fields = self._local_fields(problem, spins, tile)
            inside = (
                jnp.arange(rows, dtype=jnp.int32)[:, None] < load(self.tiles, tile + 1, 0) - first
            )
            biases = lax.dynamic_slice_in_dim(self.biases, first, rows)[:, None]
            uphill = inside & (own * fields > 0)
            taken = uphill & (own * fields <= temperature * _draws(rng.fold(key, tile), own.shape))
            merits = jnp.where(inside, own * (fields + biases), 0)
            return Survey(sums.merits + merits, sums.uphill + uphill, sums.taken + taken)

        zeros = jnp.zeros((rows, lanes), jnp.int32)
        sums = loops.for_range(
            0, self.count, add_tile, Survey(zeros.astype(jnp.float32), zeros, zeros)
        )
        # Row by row, so that every mode adds in one order.
        merits = loops.for_range(1, rows, lambda r, m: m + load(sums.merits, r), sums.merits[0])
        return Survey(
            merits, jnp.sum(sums.uphill, dtype=jnp.int32), jnp.sum(sums.taken, dtype=jnp.int32)
        )

    def _local_fields(
        self, problem: Quadratic, spins: Array, tile: Array
    ) -> tuple[Array, Array, Array]:
        """A tile's first place, and its spins and their fields, float32 [rows, lanes]."""
        rows, slots = _tile_shape(problem)
        first = load(self.tiles, tile, 0)

        def from_row(array: Array, start: Array) -> Array:
            return lax.dynamic_slice_in_dim(
                array, start.astype(jnp.uint32), rows, allow_negative_indices=False
            )

        def pull(turn: Array) -> Array:
            chunk = from_row(self.chunks, first) + turn
            chunk = jnp.where(chunk < from_row(self.chunks, first + 1), chunk, 0)
            places, weights = read_now(
                lambda: [gather(table, chunk) for table in (self.neighbours, self.weights)]
            )
            # A bound that LLVM can see spares each index XLA's two clamps.
            places = places & np.uint32(len(spins) - 1)
            return functools.reduce(
                jnp.add, (weights[:, i, None] * gather(spins, places[:, i]) for i in range(slots))
            )

        fields = from_row(self.biases, first)[:, None] + pull(jnp.int32(0))
        fields = loops.for_range(1, load(self.tiles, tile, 1), lambda t, f: f + pull(t), fields)
        return first, from_row(spins, first), fields


def copy_lanes(spins: Array, parents: Array) -> Array:
    """Each lane takes the spins of its parent. Indexed flatly, or XLA would transpose them."""
    firsts = jnp.arange(0, spins.size, len(parents), dtype=jnp.uint32)[:, None]
    return gather(spins.reshape(-1), firsts + read_now(lambda: parents.astype(jnp.uint32))[None, :])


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


def _tile_shape(problem: Quadratic) -> tuple[int, int]:
    """The genes in a tile, a fraction of a colour class; and the couplings in a chunk."""
    degree = problem.coupling_count / problem.size
    rows = int(np.clip(problem.size / (2 * degree + 8), 1, _MOST_ROWS))
    return 2 ** (rows.bit_length() - 1), 4 if degree <= 6 else 8


def _draws(key: Array, shape: tuple[int, ...]) -> Array:
    """float32: exponential variates. A run of a shuffled table costs one vector load a gene."""
    count = int(np.prod(shape))
    table = np.resize(_EXPONENTIALS, _DRAWS + count).astype(np.float32)
    start = (key & (_DRAWS - 1)).astype(jnp.uint32)
    draws = lax.dynamic_slice_in_dim(table, start, count, allow_negative_indices=False)
    return draws.reshape(shape)
