"""Solutions and sets of genes packed into uint64 words.

A gene takes `width` bits: 1, 2, 4 or 8. A packed solution is called a genome. A mask has all the
bits of its genes set, so that comparing and copying genes is the same for every alphabet.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import loops
from jaxlo.core.loops import Index

T = TypeVar("T")

WORD = 64
NONE = np.uint64(0)
ONE = np.uint64(1)
ALL = ~NONE
_FEW_WORDS = 8


def word_count(genes: int, width: int = 1) -> int:
    return -(-genes * width // WORD)


def page_count(members: Array) -> Array:
    """int32 []: how many words have a bit for each member. `word_count` for a traced number."""
    return (members + 63) >> 6


def widest(genes: int, words: int) -> int:
    """The most bits a gene can have in this many words."""
    return max(width for width in (1, 2, 4, 8) if word_count(genes, width) <= words)


def pack(values: Array, width: int = 1) -> Array:
    """[..., n] values below 2**width -> uint64 [..., words]."""
    *batch, genes = values.shape
    words, per_word = word_count(genes, width), WORD // width
    padded = jnp.pad(values, [(0, 0)] * len(batch) + [(0, words * per_word - genes)])
    fields = padded.reshape(*batch, words, per_word).astype(jnp.uint64)
    return union(fields << _shifts(width, fields.ndim), axis=-1)


def pack_mask(members: Array, width: int) -> Array:
    """bool [..., n] -> the mask uint64 [..., words] of the genes that are True."""
    return pack(members, width) * np.uint64(2**width - 1)


def unpack(words: Array, genes: int, width: int = 1) -> Array:
    """uint64 [..., words] -> uint8 [..., genes]."""
    fields = (words[..., None] >> _shifts(width, words.ndim + 1)) & np.uint64(2**width - 1)
    return fields.astype(jnp.uint8).reshape(*words.shape[:-1], -1)[..., :genes]


def fields(genomes: Array, genes: Array, width: int = 1) -> Array:
    """uint64 [words, lanes] and int32 [...] -> unsigned [..., lanes]: these genes' values."""
    if loops.in_lockstep() and width == 1:
        return _fields_by_gene(genomes, genes)
    first_bits = genes * width
    words = loops.gather(genomes, first_bits >> 6)
    return (words >> (first_bits & 63).astype(jnp.uint64)[..., None]) & np.uint64(2**width - 1)


def _fields_by_gene(genomes: Array, genes: Array) -> Array:
    """A gather is costly on a GPU. With a gene of up to 32 lanes in one word, there are fewer."""
    lanes = genomes.shape[1]
    group = math.gcd(lanes, 32)
    shifts = np.arange(group, dtype=np.uint32)
    halves = (genomes[:, None] >> np.array([[[0], [32]]], np.uint64)).astype(jnp.uint32)
    own = (halves.reshape(-1, 1, lanes) >> np.arange(32, dtype=np.uint32)[None, :, None]) & 1
    by_gene = union(own.reshape(-1, lanes // group, group) << shifts[None, None], axis=2)
    words = loops.gather(by_gene, genes)[..., None]
    return ((words >> shifts[(None,) * (words.ndim - 1)]) & 1).reshape(*genes.shape, lanes)


def field(words: Array, gene: Array, width: int = 1) -> Array:
    """uint64 [words, ...] -> uint64 [...]: one gene's value."""
    bit = gene * width
    return (loops.load(words, bit >> 6) >> (bit & 63).astype(jnp.uint64)) & np.uint64(2**width - 1)


def at_gene(values: Array, gene: Array, words: int, width: int = 1) -> Array:
    """uint64 [lanes] -> uint64 [words, lanes]: the values in one gene's place, and else zeros."""
    bit = gene * width
    here = jnp.arange(words, dtype=jnp.int32)[:, None] == bit >> 6
    return jnp.where(here, (values << (bit & 63).astype(jnp.uint64))[None, :], NONE)


def one_gene_each(genes: Array, words: int, width: int = 1) -> Array:
    """int32 [m] -> uint64 [words, m]: the mask of each gene."""
    first_bits = genes[None, :] * width
    here = first_bits >> 6 == jnp.arange(words, dtype=jnp.int32)[:, None]
    return jnp.where(here, np.uint64(2**width - 1) << (first_bits & 63).astype(jnp.uint64), NONE)


def with_bit(rows: Array, row: Array, bit: Array) -> Array:
    """uint64 [rows, words] with one more bit set, in place."""
    return loops.store(rows, (row, bit >> 6), loops.load(rows, row, bit >> 6) | single(bit & 63))


def union(words: Array, axis: int = 0) -> Array:
    """The bitwise or along one axis."""
    return lax.reduce(words, words.dtype.type(0), lax.bitwise_or, (axis % words.ndim,))


def earlier_union(rows: Array) -> Array:
    """uint64 [m, words]: for each row, the bitwise or of those before it."""
    numbers = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    is_set = unpack(rows, WORD * rows.shape[1]) != 0
    return pack(jnp.min(jnp.where(is_set, numbers, len(rows)), axis=0)[None, :] < numbers)


def columns_of(flags: Array) -> Array:
    """bool [64, n] -> uint64 [n]: for each gene, one bit for each of 64 solutions."""
    return union(flags.astype(jnp.uint64) << np.arange(WORD, dtype=np.uint64)[:, None])


def any_set(words: Array) -> Array:
    """uint64 [words, ...] -> bool [...]."""
    if loops.in_lockstep() and len(words) <= _FEW_WORDS:  # a reduction would be a kernel of its own
        return functools.reduce(jnp.bitwise_or, list(words)) != 0
    return union(words) != 0


def single(bit: Index) -> Array:
    """uint64: the word with one bit set; no bit if `bit` is outside [0, 64)."""
    return lax.shift_left(ONE, jnp.asarray(bit).astype(jnp.uint64))


def lowest_bits(count: Array) -> Array:
    """uint64: the word with its first `count` bits set, for any int32 count."""
    return single(jnp.maximum(count, 0)) - ONE


def popcount(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def total(words: Array) -> Array:
    """uint64 [words] -> int32 []: the number of set bits."""
    return jnp.sum(popcount(words), dtype=jnp.int32)


def only(bit: Array, words: int) -> Array:
    """uint64 [words] with one bit set."""
    return one_gene_each(bit[None], words)[:, 0]


def pick(words: Array, rank: Array) -> Array:
    """int32 []: the position of the set bit of uint64 [words] that has `rank` set bits below it."""
    word, rank = loops.while_loop(
        loops.spread(lambda i, left: (left >= popcount(loops.load(words, i))) & (i < len(words))),
        loops.spread(lambda i, left: (i + 1, left - popcount(loops.load(words, i)))),
        (jnp.int32(0), jnp.int32(rank)),
    )
    return word * WORD + nth_set(loops.load(words, word), rank)


def lowest_set(word: Array) -> Array:
    """int32: the position of the lowest set bit; 64 if there is none."""
    return popcount(~word & (word - ONE))


def nth_set(words: Array, ranks: Array) -> Array:
    """int32: in each word, the position of the set bit that has `rank` set bits below it."""
    position, ranks = jnp.zeros_like(words), ranks.astype(jnp.uint64)
    for stride in map(np.uint64, (32, 16, 8, 4, 2, 1)):
        further = position + stride
        position = jnp.where(
            lax.population_count(words << (WORD - further)) <= ranks, further, position
        )
    return position.astype(jnp.int32)


def lane_bits(flags: Array) -> Array:
    """bool [at most 64] -> uint64 []."""
    return union(jnp.where(flags, ONE << np.arange(len(flags), dtype=np.uint64), NONE))


def first_bits(words: Array, width: int) -> Array:
    """The lowest bit of each gene that has any bit set."""
    for shift in (1, 2, 4):
        if shift < width:
            words = words | (words >> shift)
    return words if width == 1 else words & (ALL // np.uint64(2**width - 1))


def for_each_set(
    words: Array,
    body: Callable[[Array, T], T],
    carry: T,
    proceed: Callable[[T], Array] | None = None,
) -> T:
    """Run `body(position, carry)` for each set bit in order, as long as `proceed(carry)` holds.

    Empty words cost nothing: a summary word says which of each 64 are not empty.
    """
    if len(words) > WORD:
        groups = jnp.pad(words, (0, -len(words) % WORD)).reshape(-1, WORD)

        def visit_group(group: Array, outer: T) -> T:
            def shifted(bit: Array, inner: T) -> T:
                return body(group * WORD * WORD + bit, inner)

            return for_each_set(loops.load(groups, group), shifted, outer, proceed)

        return loops.for_range(0, len(groups), visit_group, carry)

    def first_word(occupied: Array) -> Array:
        return jnp.where(occupied != 0, loops.load(words, lowest_set(occupied)), NONE)

    @loops.spread
    def unfinished(_: Array, word: Array, inner: T) -> Array:
        return (word != 0) if proceed is None else (word != 0) & proceed(inner)

    @loops.spread
    def visit(occupied: Array, word: Array, inner: T) -> tuple[Array, Array, T]:
        rest = word & (word - ONE)
        if len(words) == 1:
            return occupied, rest, body(lowest_set(word), inner)
        inner = body(lowest_set(occupied) * WORD + lowest_set(word), inner)
        later = occupied & (occupied - ONE)
        more = rest != 0
        return jnp.where(more, occupied, later), jnp.where(more, rest, first_word(later)), inner

    occupied = lane_bits(words != 0)
    *_, carry = loops.while_loop(unfinished, visit, (occupied, first_word(occupied), carry))
    return carry


def _shifts(width: int, ndim: int) -> np.ndarray:
    return np.arange(0, WORD, width, dtype=np.uint64).reshape((1,) * (ndim - 1) + (-1,))
