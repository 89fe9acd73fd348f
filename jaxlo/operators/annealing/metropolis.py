"""Metropolis sweeps over a quadratic problem, on many genes and many lanes at once.

One run takes a tile at a time. In lockstep a turn takes a group of tiles of one colour. Both add
a field's terms in one order, and multiply by spins only, which is exact on any device.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import loops, rng
from jaxlo.core.loops import Index, gather, load, store
from jaxlo.operators.annealing.spins import LANES_PER_WORD, Spins
from jaxlo.operators.annealing.tiling import Tiling, most_tiles, tile_shape
from jaxlo.problems.structured.quadratic import Quadratic

Swept = tuple[Spins, Array]

COUNTED_SWEEPS = 6
_TURNS_IN_A_ROW = 12  # that a GPU takes without asking the host
_FILLING_TRIES = 2**20  # a turn with fewer is mostly the time to launch it
_SLOTS_AT_ONCE = 16  # more take long to compile
_DRAWS = 4096
_EXPONENTIALS = np.random.default_rng(0).permutation(-np.log((np.arange(_DRAWS) + 0.5) / _DRAWS))


class Sweeps(NamedTuple):
    count: Array  # int32 []  # type: ignore[assignment]
    temperature: Callable[[Array], Array]  # a sweep's number -> float32
    allowed: Array  # int64 []: no more flips are tried
    key: Array  # uint64 []
    is_counted: Array  # bool []: if not, the tallies stay 0


class _Visit(NamedTuple):
    """Of one sweep to one tile, or with leading axes to several."""

    first: Array  # int32: the place
    tries: Array  # int32
    first_draw: Array  # uint32
    temperature: Array  # float32


def sweep(problem: Quadratic, tiling: Tiling, spins: Spins, sweeps: Sweeps) -> Swept:
    """Try to flip each spin once in each sweep.

    Also gives tallies int32 [COUNTED_SWEEPS, 2]: in each of the first sweeps, the flips that would
    lose, and how many of those were made.
    """
    tallies = jnp.zeros((COUNTED_SWEEPS, 2), jnp.int32)
    if loops.in_lockstep():
        return _sweep_by_groups(problem, tiling, spins, sweeps, tallies)
    rows, lanes = tile_shape(problem)[0], spins.lanes

    def flip(number: Array, temperature: Array, tile: Array, swept: Any) -> Any:
        spins, sums = swept
        visit = loops.computed(lambda: _visit(tiling, sweeps, number, temperature, tile, lanes))
        own, depth = _own(spins, visit.first, rows), _depth(tiling, tile)
        if sums:
            losses = own * loops.computed(lambda: _fields(tiling, spins, visit.first, rows, depth))
            uphill, flips = _outcomes(visit, losses)
            sums = (sums[0] + uphill, sums[1] + (uphill & flips))
        else:
            losses = own * _fields(tiling, spins, visit.first, rows, depth)
            flips = _is_tried(visit, own.shape) & _is_borne(visit, losses)
        flipped = loops.store_rows(spins.rows, visit.first, jnp.where(flips, -own, own))
        return spins.with_rows(flipped), sums

    def sweep_once(is_counted: bool, number: Array, swept: Swept) -> Swept:
        spins, tallies = swept
        sums = (jnp.zeros((rows, lanes), jnp.int32),) * 2 if is_counted else ()
        flip_tile = functools.partial(flip, number, sweeps.temperature(number))
        spins, sums = loops.for_range(0, tiling.count, flip_tile, (spins, sums))
        if not is_counted:
            return spins, tallies
        return spins, store(tallies, number, jnp.stack([s.sum(dtype=jnp.int32) for s in sums]))

    # Counting has a loop of its own, since even a branch that is never taken slows the other.
    swept = (spins, tallies)
    for kind in (True, False):
        count = jnp.where(sweeps.is_counted == kind, sweeps.count, 0)
        swept = loops.for_range(0, count, functools.partial(sweep_once, kind), swept)
    return swept


def merits(problem: Quadratic, tiling: Tiling, spins: Spins) -> Array:
    """float32 [lanes]: in the order of the scores, but for rounding."""

    def terms(first: Array, rows: int, depth: Index) -> Array:
        own, fields = _own(spins, first, rows), _fields(tiling, spins, first, rows, depth)
        # These are whole numbers, and as integers they may be added in any order.
        return (own * (fields + _rows(tiling.biases, first, rows)[:, None])).astype(jnp.int64)

    def add_tile(tile: Array, sums: Array) -> Array:
        first, end = load(tiling.tiles, tile, 0), load(tiling.tiles, tile + 1, 0)
        inside = jnp.arange(len(sums), dtype=jnp.int32)[:, None] < end - first
        return sums + jnp.where(inside, terms(first, len(sums), _depth(tiling, tile)), 0)

    def total(depth: Index) -> Array:
        return jnp.sum(terms(jnp.int32(0), problem.size, depth), 0).astype(jnp.float32)

    if not loops.in_lockstep():
        zeros = jnp.zeros((tile_shape(problem)[0], spins.lanes), jnp.int64)
        return jnp.sum(loops.for_range(0, tiling.count, add_tile, zeros), 0).astype(jnp.float32)
    usual, depth = _group_shape(problem, spins.lanes)[1], _greatest_depth(problem, tiling)
    return loops.when(depth > usual, lambda _: total(depth), total(usual))


def _sweep_by_groups(
    problem: Quadratic, tiling: Tiling, spins: Spins, sweeps: Sweeps, tallies: Array
) -> Swept:
    rows, lanes = tile_shape(problem)[0], spins.lanes
    width, usual = _group_shape(problem, lanes)
    groups, group_count = _groups(tiling, most_tiles(problem), width)
    offsets = jnp.arange(rows, dtype=jnp.int32)[None, :]

    def take_turns(is_deep: bool, row: Array, swept: Swept) -> Swept:
        spins, tallies = swept
        turns = row * _TURNS_IN_A_ROW + jnp.arange(_TURNS_IN_A_ROW, dtype=jnp.int32)
        numbers, group = lax.div(turns, group_count), lax.rem(turns, group_count)
        firsts = jnp.sum(groups[None, :] < group[:, None], axis=1, dtype=jnp.int32)
        tiles = jnp.minimum(
            firsts[:, None] + np.arange(width, dtype=np.int32)[None], len(groups) - 1
        )
        is_due = (gather(groups, tiles) == group[:, None]) & (numbers < sweeps.count)[:, None]
        visits = _visit(
            tiling, sweeps, numbers[:, None], sweeps.temperature(numbers)[:, None], tiles, lanes
        )
        visits = loops.computed(lambda: visits._replace(tries=jnp.where(is_due, visits.tries, 0)))

        def flip(turn: Array, swept: Swept) -> Swept:
            (spins, outcomes), visit = swept, _Visit(*(load(part, turn) for part in visits))
            depth = _depth(tiling, load(firsts, turn)) if is_deep else usual
            fields = _fields(tiling, spins, visit.first, rows, depth)
            uphill, flips = _outcomes(visit, _own(spins, visit.first, rows) * fields)
            outcome = spins.pack(uphill.astype(jnp.uint32) << LANES_PER_WORD | flips, np.uint32)
            flipped = _rows(spins.rows, visit.first, rows) ^ outcome.astype(jnp.uint16)
            is_tried = offsets * lanes < visit.tries[:, None]
            places = jnp.where(is_tried, visit.first[:, None] + offsets, len(spins.rows))
            spins = spins.with_rows(loops.scatter(spins.rows, places, flipped))
            return spins, store(outcomes, turn, outcome)

        outcomes = jnp.zeros((_TURNS_IN_A_ROW, width, rows, spins.rows.shape[1]), jnp.uint32)
        after, outcomes = loops.repeat(_TURNS_IN_A_ROW, flip, (spins, outcomes))
        uphill = outcomes >> LANES_PER_WORD
        counts = lax.population_count(jnp.stack([uphill, uphill & outcomes]))
        counts = jnp.sum(counts, axis=(2, 3, 4), dtype=jnp.int32)
        is_own = sweeps.is_counted & (
            jnp.arange(COUNTED_SWEEPS)[:, None, None] == numbers[None, None]
        )
        return after, tallies + jnp.sum(jnp.where(is_own, counts[None], 0), 2, dtype=jnp.int32)

    # Where no gene has more than the usual chunks, a GPU need not ask the host about further ones.
    is_deep, swept = _greatest_depth(problem, tiling) > usual, (spins, tallies)
    count = (sweeps.count * group_count + _TURNS_IN_A_ROW - 1) // _TURNS_IN_A_ROW
    for kind in (False, True):
        body = functools.partial(take_turns, kind)
        swept = loops.for_range(0, jnp.where(is_deep == kind, count, 0), body, swept)
    return swept


def _group_shape(problem: Quadratic, lanes: int) -> tuple[int, int]:
    """The tiles in a group, and the chunks that a gene usually has at most.

    No result depends on them: larger ones take fewer turns, and do more idle work.
    """
    rows, slots = tile_shape(problem)
    degree = problem.coupling_count / problem.size
    is_lattice = degree in (4, 6)  # probably
    # The first colour of a random graph has about this share of the genes.
    share = 1 / 2 if is_lattice else math.log1p(degree) / degree
    whole = math.ceil(share * problem.size / rows)
    filling = _FILLING_TRIES // (lax.axis_size(loops.RUNS) * rows * lanes)
    width = whole if is_lattice else min(whole, max(filling, whole // 4, 1))
    busiest = degree if is_lattice and filling < 4 * whole else degree + 4.5 * degree**0.5
    return width, math.ceil(min(busiest, problem.size) / slots)


def _groups(tiling: Tiling, most: int, width: int) -> tuple[Array, Array]:
    """int32 [most + 1]: each tile's group, and past the last tile their number; and that number."""
    tiles = jnp.arange(most + 1, dtype=jnp.int32)
    in_colour = tiles - lax.cummax(jnp.where(tiling.tiles[: most + 1, 1] < 0, 0, tiles))
    opens = (in_colour % width == 0) & (tiles <= tiling.count)
    groups = jnp.cumsum(opens, dtype=jnp.int32) - 1
    return groups, groups[-1]


def _depth(tiling: Tiling, tile: Array) -> Array:
    return abs(load(tiling.tiles, tile, 1))


def _greatest_depth(problem: Quadratic, tiling: Tiling) -> Array:
    return jnp.max(abs(tiling.tiles[: most_tiles(problem), 1]))


def _visit(
    tiling: Tiling, sweeps: Sweeps, number: Array, temperature: Array, tile: Array, lanes: int
) -> _Visit:
    read = gather if tile.ndim else load
    first, end = (read(tiling.tiles.reshape(-1), 2 * t) for t in (tile, tile + 1))
    earlier = (number.astype(jnp.int64) * len(tiling.places) + first) * lanes
    return _Visit(
        first=first,
        tries=jnp.clip(sweeps.allowed - earlier, 0, (end - first) * lanes).astype(jnp.int32),
        first_draw=(rng.fold(rng.fold(sweeps.key, number), tile) % _DRAWS).astype(jnp.uint32),
        temperature=temperature,
    )


def _is_tried(visit: _Visit, shape: tuple[int, ...]) -> Array:
    """bool [..., rows, lanes]."""
    numbers = jnp.arange(shape[-2] * shape[-1], dtype=jnp.int32).reshape(shape[-2:])
    return lax.broadcast_to_rank(numbers, len(shape)) < visit.tries[..., None, None]


def _is_borne(visit: _Visit, losses: Array) -> Array:
    """Against exponential variates. A run of a shuffled table costs one vector load a gene."""
    count = losses.shape[-2] * losses.shape[-1]
    table = np.resize(_EXPONENTIALS, _DRAWS + count).astype(np.float32)
    draws = _rows(table, visit.first_draw, count).reshape(losses.shape)
    return losses <= visit.temperature[..., None, None] * draws


def _outcomes(visit: _Visit, losses: Array) -> tuple[Array, Array]:
    """The flips that would lose, and those that are made."""
    is_tried = _is_tried(visit, losses.shape)
    return is_tried & (losses > 0), is_tried & _is_borne(visit, losses)


def _own(spins: Spins, first: Array, rows: int) -> Array:
    return spins.values(_rows(spins.rows, first, rows))


def _fields(tiling: Tiling, spins: Spins, first: Array, rows: int, depth: Index) -> Array:
    """float32 [..., rows, lanes]: of the spins from each first place on, in `depth` chunks."""
    slots = tiling.weights.shape[1]

    def pull(turn: Index) -> Array:
        chunk = _rows(tiling.chunks, first, rows) + turn
        chunk = jnp.where(chunk < _rows(tiling.chunks, first + 1, rows), chunk, 0)

        def read() -> list[Array]:
            return [gather(table, chunk) for table in (tiling.neighbours, tiling.weights)]

        if loops.in_lockstep():
            places, weights = read()
        else:
            places, weights = loops.computed(read)
            # A bound that LLVM can see spares each index XLA's two clamps.
            places = places & np.uint32(len(spins.rows) - 1)
        others = (spins.values(gather(spins.rows, places[..., i])) for i in range(slots))
        return functools.reduce(jnp.add, (weights[..., i, None] * s for i, s in enumerate(others)))

    def add_chunks(count: int, turn: Index, fields: Array) -> Array:
        return functools.reduce(jnp.add, (pull(turn * count + i) for i in range(count)), fields)

    biases = _rows(tiling.biases, first, rows)[..., None]
    if not loops.in_lockstep():
        return loops.for_range(1, depth, functools.partial(add_chunks, 1), add_chunks(1, 0, biases))
    span = _SLOTS_AT_ONCE // slots
    if isinstance(depth, int) and depth <= span:
        return add_chunks(depth, 0, biases)
    biases = jnp.broadcast_to(biases, (*biases.shape[:-1], spins.lanes))
    turns, add_span = (depth + span - 1) // span, functools.partial(add_chunks, span)
    if isinstance(turns, int):
        return loops.repeat(turns, add_span, biases)
    return loops.for_range(0, turns, add_span, biases)


def _rows(array: Array | np.ndarray, first: Array, count: int) -> Array:
    """[..., count, ...]: the rows from each first one on."""
    if first.ndim:
        return jax.vmap(lambda first: _rows(array, first, count))(first)
    return lax.dynamic_slice_in_dim(
        array, first.astype(jnp.uint32), count, allow_negative_indices=False
    )
