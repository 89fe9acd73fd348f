"""Mutual information between all pairs of genes.

Entropies are sums from an integer table of c log c, and similarities are int32 with ONE for 1.
So equal statistics give equal similarities to the bit, in every mode and for any gene order.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import bits, loops
from jaxlo.core.loops import Index, gather
from jaxlo.core.shapes import check_array
from jaxlo.linkage import tiles
from jaxlo.linkage.twins import Twins, find_twins
from jaxlo.population.selection import Population

ONE = 2**26
OWN = -1  # on the diagonal: a gene is not its own neighbour
BIT = 2**26  # the entropy tables' unit
_FEW_ROWS = 64
_BLOCKS_AT_ONCE = 4

_Pair = tuple[Array, Array]  # of a column and a row


class Measure(NamedTuple):
    normalised: bool
    joins_twins: bool = False


def pair_counts(columns: Array) -> Array:
    """uint64 [n] -> int32 [n, n]: in how many of 64 solutions both genes are 1."""
    return bits.popcount(columns[:, None] & columns[None, :])


def from_pair_counts(
    stack: Array,
    level: Index,
    columns: Array,
    total: Array,
    most: int,
    measure: Measure,
    matrix: Array,
) -> tuple[Array, Twins]:
    """The similarities of the classes of binary genes in `total` rows, which is at most `most`.

    `columns` is uint64 [n]: the last block, of 1 to 64 rows. `stack[level]` is int32 [n, n]: the
    pair counts of the blocks before it, if there are any. The result is written into `matrix`.
    """
    size, are_few = len(columns), total <= _FEW_ROWS
    columns = loops.computed(lambda: columns & bits.lowest_bits(((total - 1) & 63) + 1))

    def counted(first: Array, second: Array) -> Array:
        start = jnp.int64(level) * size**2
        return stack.reshape(-1).at[start + first * size + second].get(mode="promise_in_bounds")

    def together(first: Array, second: Array) -> Array:
        last = bits.popcount(gather(columns, first) & gather(columns, second))
        return last + jnp.where(are_few, 0, counted(first * ~are_few, second * ~are_few))

    twins = Twins.none(size)
    ones = loops.computed(together, twins.leaders, twins.leaders)
    if measure.joins_twins:
        twins = find_twins(together, ones, total, columns)
    leaders = tiles.widened(twins.leaders, size)
    ones, own_columns = loops.computed(lambda: (gather(ones, leaders), gather(columns, leaders)))

    def pairs_of(vector: Array, row: Array, column: Array) -> tuple[Array, Array]:
        first, second = (loops.load_run(vector, (i,), tiles.SQUARE) for i in (row, column))
        return first[:, None], second[None, :]

    def look_up(row: Array, column: Array) -> Array:
        (first, second), words = pairs_of(ones, row, column), pairs_of(own_columns, row, column)
        start = pairs_of(row_starts, row, column)[0]
        return gather(table, start + bits.popcount(words[0] & words[1]) * (total - first) + second)

    def compute(row: Array, column: Array) -> Array:
        words = pairs_of(own_columns, row, column)
        counts = counted(*pairs_of(leaders, row, column)) + bits.popcount(words[0] & words[1])
        entropy = pairs_of(entropies, row, column)
        return _from_counts(counts, pairs_of(ones, row, column), entropy, total, most, measure)

    def fill(similarities: Callable[[Array, Array], Array], count: Array, matrix: Array) -> Array:
        def fill_tile(down: Array, across: Array, matrix: Array) -> Array:
            corner = down * tiles.SQUARE, across * tiles.SQUARE
            tile = loops.computed(lambda: _mark_own(similarities(*corner), down == across))
            return loops.store_tile(loops.store_tile(matrix, corner, tile), corner[::-1], tile.T)

        def fill_row(down: Array, matrix: Array) -> Array:
            return loops.for_range(0, down + 1, functools.partial(fill_tile, down), matrix)

        return loops.for_range(0, count, fill_row, matrix)

    starts, table = _few_rows_table(measure.normalised)
    row_starts, entropies = loops.computed(
        lambda: (gather(loops.load(starts, total), ones * are_few), _entropy(ones, total, most))
    )
    count = (twins.count + tiles.SQUARE - 1) // tiles.SQUARE
    return fill(compute, count * ~are_few, fill(look_up, count * are_few, matrix)), twins


def from_columns(
    columns: Callable[[Array], Array], total: Array, most: int, measure: Measure
) -> tuple[Array, Twins]:
    """The wide form, which keeps no counts. `columns(b)` is uint64 [n]: the genes of block b.

    The counts are the product of the solutions' bit matrix with its transpose, 256 rows at a time.
    """

    def product(group: Index) -> tuple[Array, Array]:
        blocks = group * _BLOCKS_AT_ONCE + jnp.arange(_BLOCKS_AT_ONCE, dtype=jnp.int32)
        present = bits.lowest_bits(total - blocks * bits.WORD)[:, None]
        words = loops.computed(lambda: loops.side_by_side(columns)(blocks) & present)
        ones = jnp.sum(bits.popcount(words), axis=0, dtype=jnp.int32)
        return functools.reduce(jnp.add, map(pair_counts, words)), ones

    def add_group(group: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, sums, product(group + 1))

    def unfinished(group: Array, _: object) -> Array:
        return (group + 1) * _BLOCKS_AT_ONCE * bits.WORD < total

    counts, ones = loops.while_any(unfinished, add_group, product(0))
    twins = Twins.none(len(ones))
    if measure.joins_twins:
        twins = find_twins(lambda *_: counts, ones, total, None)
        ones = gather(ones, twins.leaders)
        counts = gather(gather(counts, twins.leaders).T, twins.leaders)
    return _from_all_counts(counts, ones, total, most, measure), twins


def _from_all_counts(
    counts: Array, ones: Array, total: Array, most: int, measure: Measure
) -> Array:
    pairs = ((vector[:, None], vector[None, :]) for vector in (ones, _entropy(ones, total, most)))
    return _mark_own(_from_counts(counts, next(pairs), next(pairs), total, most, measure))


def _entropy(ones: Array, total: Array, most: int) -> Array:
    table = _count_logs(most)
    return loops.load(table, total) - gather(table, ones) - gather(table, total - ones)


def _from_counts(
    counts: Array, ones: _Pair, entropies: _Pair, total: Array, most: int, measure: Measure
) -> Array:
    table, (first, second) = _count_logs(most), ones
    cells = (counts, first - counts, second - counts, total - first - second + counts)
    joint = loops.load(table, total) - functools.reduce(jnp.add, (gather(table, c) for c in cells))
    return _similarity(entropies, joint, total, measure.normalised)


def from_members(
    members: Callable[[Array], Array],
    total: Array,
    most: int,
    size: int,
    alphabet: int,
    normalised: bool,
) -> Array:
    """int32 [n, n]: MI or NMI for any alphabet. `members(b)` is uint8 [64, n]: block b.

    The sum of c log c over a pair's cells is also the sum of log c over its rows. Whichever of
    the two is fewer is visited, so no table of alphabet² counts for each pair is ever held.
    """
    by_cell = total > alphabet**2
    table = _count_logs(most)

    def add_probe(probe: Array, sums: Array) -> Array:
        row = loops.load(members(probe >> 6), probe & 63).astype(jnp.int32)
        first = jnp.where(by_cell, probe // alphabet, row)
        second = jnp.where(by_cell, probe % alphabet, row)

        def add_block(block: Array, counts: Array) -> Array:
            rows, present = members(block), bits.lowest_bits(total - block * bits.WORD)
            left = bits.columns_of(rows == first[None, :]) & present
            right = bits.columns_of(rows == second[None, :])
            return counts + bits.popcount(left[:, None] & right[None, :])

        counts = loops.for_range(
            0, bits.page_count(total), add_block, jnp.zeros((size, size), jnp.int32)
        )
        return sums + gather(both_tables, counts + jnp.where(by_cell, 0, most + 1))

    both_tables = np.concatenate([table, logs(most)])
    probes = jnp.minimum(total, alphabet**2)
    sums = loops.for_range(0, probes, add_probe, jnp.zeros((size, size), jnp.int64))
    joint = loops.load(table, total) - sums
    own = _diagonal(joint)
    return _mark_own(_similarity((own[:, None], own[None, :]), joint, total, normalised))


def of_population(population: Population, normalised: bool) -> Array:
    """`mutual_information` of a population."""
    problem, most = population.problem, len(population.pools.scores)
    return from_members(
        population.block, population.size, most, problem.size, problem.largest_alphabet, normalised
    )


def mutual_information(
    solutions: Array | Population, alphabet: int = 2, normalised: bool = False
) -> Array:
    """int32 [n, n]: the similarity of the genes of uint8 [rows, n], in units of 1 / ONE.

    A `Population` has its own alphabet.
    """
    if isinstance(solutions, Population):
        return of_population(solutions, normalised)
    check_array("solutions", solutions, (None, None))
    count, size = solutions.shape
    blocks = jnp.pad(solutions, ((0, -count % bits.WORD), (0, 0))).reshape(-1, bits.WORD, size)
    members, total = functools.partial(loops.load, blocks), jnp.int32(count)
    if alphabet > 2:
        return from_members(members, total, count, size, alphabet, normalised)

    def add_block(block: Array, counts: Array) -> Array:
        return counts + pair_counts(bits.columns_of(members(block) != 0))

    counts = loops.for_range(0, len(blocks), add_block, jnp.zeros((size, size), jnp.int32))
    return _from_all_counts(counts, _diagonal(counts), total, count, Measure(normalised))


def from_shared_terms(shared: Array) -> Array:
    """int32 [n, n]: of the subfunctions that hold either gene, the share that hold both."""
    own = _diagonal(shared)
    return _mark_own(_ratio(shared, own[:, None] + own[None, :] - shared))


def _similarity(entropies: _Pair, joint: Array, total: Index, normalised: bool) -> Array:
    """From entropies int64, each multiplied by the number of rows."""
    shared = entropies[0] + entropies[1] - joint
    # XLA would turn the division by one number into a product, which rounds otherwise.
    return _ratio(shared, joint if normalised else jnp.where(joint > 0, jnp.int64(total) * BIT, 1))


def quotient(part: Array, whole: Array) -> Array:
    """float32, correctly rounded. A GPU's own float32 division may be off by a bit."""
    part, whole = part.astype(jnp.float32), whole.astype(jnp.float32)
    if loops.in_lockstep():
        return (part.astype(jnp.float64) / whole.astype(jnp.float64)).astype(jnp.float32)
    return part / whole


def _ratio(part: Array, whole: Array) -> Array:
    share = quotient(part, jnp.maximum(whole, 1))
    return jnp.maximum((share * np.float32(ONE)).astype(jnp.int32), 0)


def _mark_own(matrix: Array, has_diagonal: Array | bool = True) -> Array:
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return jnp.where((rows == columns) & has_diagonal, OWN, matrix)


def _diagonal(matrix: Array) -> Array:
    places = jnp.arange(len(matrix), dtype=jnp.uint32) * (len(matrix) + 1)
    return loops.computed(gather, matrix.reshape(-1), places)


@functools.cache
def _few_rows_table(normalised: bool) -> tuple[np.ndarray, np.ndarray]:
    """The similarity of every possible pair in up to 64 rows: one look-up in place of four.

    Where the first gene has a ones in N rows, the block at starts[N, a] is indexed by the second
    gene's ones inside those a rows, and then by its ones outside them.
    """
    sums = _count_logs(_FEW_ROWS)
    starts, blocks, length = np.zeros((_FEW_ROWS + 1, _FEW_ROWS + 1), np.int32), [], 0
    for total in range(1, _FEW_ROWS + 1):
        entropy = sums[total] - sums[: total + 1] - sums[total::-1]
        for ones in range(total + 1):
            inside, outside = np.ogrid[: ones + 1, : total - ones + 1]
            joint = (
                sums[total]
                - sums[inside]
                - sums[ones - inside]
                - sums[outside]
                - sums[total - ones - outside]
            )
            shared = entropy[ones] + entropy[inside + outside] - joint
            whole = np.maximum(joint, 1) if normalised else np.int64(total * BIT)
            blocks.append((shared.astype(np.float32) / whole.astype(np.float32)).ravel())
            starts[total, ones], length = length, length + shared.size
    return starts, np.maximum(np.concatenate(blocks) * np.float32(ONE), 0).astype(np.int32)


@functools.cache
def logs(most: int) -> np.ndarray:
    """int64 [most + 1]: log2 c, and 0 for c = 0.

    Each is the sum of its prime factors' rounded logs, so log ab = log a + log b exactly, and
    independent genes have a mutual information of exactly 0.
    """
    table = np.zeros(most + 1, np.int64)
    composite = np.zeros(most + 1, bool)
    for number in range(2, int(most**0.5) + 1):
        if not composite[number]:
            composite[number * number :: number] = True
    for prime in np.flatnonzero(~composite)[2:].tolist():
        power, log = prime, round(np.log2(prime) * BIT)
        while power <= most:
            table[power::power] += log
            power *= prime
    return table


def _count_logs(most: int) -> np.ndarray:
    """int64 [most + 1]: c log2 c."""
    return np.arange(most + 1) * logs(most)
