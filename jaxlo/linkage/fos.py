"""Families of subsets: what optimal mixing copies, and what CGOM conditions each copy on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather, load, load_run, store
from jaxlo.linkage import tiles
from jaxlo.linkage.similarity import ONE, OWN
from jaxlo.linkage.sorting import stable_order
from jaxlo.linkage.tree import Tree, spans
from jaxlo.linkage.twins import Twins

_INSEPARABLE = ONE - int(ONE * 1e-6)


class FOS(NamedTuple):
    masks: Array  # uint64 [slots, words]
    conditions: Array  # uint64 [slots, words]: the genes that each subset depends on
    order: Array  # int32 [slots]: the slots in use, smallest subset first
    count: Array  # int32 []  # type: ignore[assignment]


def tree_family(tree: Tree, filtered: bool = True, width: int = 1) -> FOS:
    """The tree's nodes but the root. Filtering drops both children of a merge with similarity 1.

    A node's slot is its number. `width` is the problem's bits per gene.
    """
    size = len(tree.leaf_order)
    slots = 2 * size - 1

    def join(merge: Array, built: tuple[Array, Array]) -> tuple[Array, Array]:
        masks, joined_at = built
        left, right = load(tree.children, merge, 0), load(tree.children, merge, 1)
        for child in (left, right):
            joined_at = store(joined_at, child, load(tree.similarity, merge))
        return store(masks, size + merge, load(masks, left) | load(masks, right)), joined_at

    if loops.in_lockstep():
        parents, starts = spans(tree)
        masks = bits.pack_mask(_members(tree, starts), width)
        joined_at = gather(tree.similarity, jnp.maximum(parents - size, 0))
    else:
        leaves = (_gene_masks(slots, size, width), jnp.zeros(slots, jnp.int32))
        masks, joined_at = loops.for_range(0, size - 1, join, leaves)
    sizes = jnp.where(filtered & (joined_at >= _INSEPARABLE), size, tree.sizes)
    # Subsets of one size come in random order. The slot past the root is sorted last, and cut off.
    visits = jnp.concatenate([tree.leaf_order, size + tree.leaf_order])
    order = stable_order(visits, jnp.append(sizes, jnp.int32(size + 1)), size + 1)[:slots]
    return FOS(masks, jnp.zeros_like(masks), order, jnp.sum(sizes < size, dtype=jnp.int32))


def with_conditions(
    family: FOS, tree: Tree, similarity: Array, threshold: float = 0.8, width: int = 1
) -> FOS:
    """Add CGOM's conditioning sets to a tree's FOS.

    A gene conditions a subset when its mean similarity to the subset is at least `threshold`
    times the largest such mean, which must be positive.
    """
    size = len(similarity)
    twins, matrix = Twins.none(size), tiles.widened(similarity, size)
    return conditioned(family, tree, matrix, twins, twins.leaders, threshold, width)[0]


def conditioned(
    fos: FOS,
    tree: Tree,
    matrix: Array,
    twins: Twins,
    nodes: Array,
    threshold: float,
    width: int,
) -> tuple[FOS, Array]:
    """`with_conditions` for classes of twins with these nodes. Also what becomes of the matrix."""
    size, length = len(nodes), tiles.tile_length(len(nodes))
    # Sums stand in for the means. Some low bits make room for them, so they are exact in any order.
    spare_bits = lax.clz(jnp.max(tree.similarity)) - 1
    shift = jnp.maximum(size.bit_length() - spare_bits, 0)

    def least_of(top: Array) -> Array:
        least = jnp.ceil(top.astype(jnp.float32) * np.float32(threshold)).astype(jnp.int32)
        return jnp.where(top > 0, jnp.minimum(least, top), 1)

    if loops.in_lockstep():
        starts = spans(tree)[1]
        in_order = gather(twins.classes, rng.inverse(starts[:size]))
        by_gene = matrix if twins.varies is None else gather(matrix, twins.classes).T
        before = jnp.cumsum(gather(by_gene, in_order) >> shift, 0, jnp.int32)
        sums = gather(before, starts + tree.sizes - 1) - jnp.where(
            starts[:, None] > 0, gather(before, jnp.maximum(starts - 1, 0)), 0
        )
        sums = jnp.where(_members(tree, starts), OWN, sums)
        conditions = bits.pack_mask(sums >= least_of(jnp.max(sums, 1, keepdims=True)), width)
        return fos._replace(conditions=conditions), matrix

    @loops.spread
    def condition(turn: Array, matrix: Array, conditions: Array) -> tuple[Array, Array]:
        """First each class, and then each merge, whose sums replace those of its first child."""
        is_class, merge = turn < twins.count, turn + size - 2 * twins.count
        node = jnp.where(is_class, load(nodes, turn), size + merge)
        own, other = jnp.where(is_class, turn, gather(twins.classes, load(tree.rows, merge)))
        factors = jnp.stack([shift, load(tree.sizes, node), jnp.int32(0)])
        dropped, own_weight, other_weight = jnp.where(
            is_class, factors, np.array([0, 1, 1], np.int32)
        )

        @loops.spread
        def add_tile(first: Array, matrix: Array, top: Array) -> tuple[Array, Array]:
            left, right = (load_run(matrix, (row, first), length) for row in (own, other))
            counts = first + np.arange(length, dtype=np.int32) < twins.count
            sums = (left >> dropped) * own_weight + right * other_weight
            sums = loops.computed(lambda: jnp.where(((left | right) >= 0) & counts, sums, OWN))
            return loops.store_run(matrix, (own, first), sums), jnp.maximum(top, jnp.max(sums))

        def gather_tile(first: Array, genes: Array) -> Array:
            close = bits.pack(load_run(matrix, (own, first), length) >= least)
            return bits.for_each_set(
                close, lambda i, g: g | load(fos.masks, load(nodes, first + i)), genes
            )

        matrix, top = tiles.for_each_tile(size, twins.count, add_tile, (matrix, jnp.int32(0)))
        least, nobody = least_of(top), jnp.zeros(conditions.shape[1], jnp.uint64)
        genes = tiles.for_each_tile(size, twins.count, gather_tile, nobody)
        return matrix, store(conditions, node, genes)

    matrix, conditions = loops.for_range(
        0, 2 * twins.count - 2, condition, (matrix, fos.conditions)
    )
    return fos._replace(conditions=conditions), matrix


def _members(tree: Tree, starts: Array) -> Array:
    """bool [2 n - 1, n]: each node's genes."""
    offsets = starts[None, : len(tree.leaf_order)] - starts[:, None]
    return (offsets >= 0) & (offsets < tree.sizes[:, None])


def univariate_family(size: int, key: Array, width: int = 1) -> FOS:
    """Each gene on its own."""
    masks = _gene_masks(size, size, width)
    return FOS(masks, jnp.zeros_like(masks), rng.permutation(key, size), jnp.int32(size))


def given_family(subsets: Sequence[Sequence[int]], size: int, width: int = 1) -> FOS:
    """The user's own subsets of genes. Those of one size keep their order."""
    masks = np.zeros((len(subsets), bits.word_count(size, width)), np.uint64)
    for mask, subset in zip(masks, subsets, strict=True):
        words, shifts = np.divmod(
            np.array(subset, np.uint64) * np.uint64(width), np.uint64(bits.WORD)
        )
        np.bitwise_or.at(mask, words, np.uint64(2**width - 1) << shifts)
    order = np.argsort([len(subset) for subset in subsets], kind="stable").astype(np.int32)
    return FOS(jnp.asarray(masks), jnp.zeros_like(masks), jnp.asarray(order), jnp.int32(len(order)))


def flagged_family(subsets: Array, key: Array, width: int) -> FOS:
    """From bool [k, n]. Those of one size come in random order, and empty ones are left out."""
    sizes, size = jnp.sum(subsets, axis=1, dtype=jnp.int32), subsets.shape[1]
    keys, masks = jnp.where(sizes > 0, sizes, size + 1), bits.pack_mask(subsets, width)
    order = stable_order(rng.permutation(key, len(sizes)), keys, size + 1)
    return FOS(masks, jnp.zeros_like(masks), order, jnp.sum(sizes > 0, dtype=jnp.int32))


def _gene_masks(slots: int, size: int, width: int) -> Array:
    """uint64 [slots, words]: slot g < n holds gene g alone."""
    genes = jnp.arange(slots, dtype=jnp.int32)
    return bits.one_gene_each(genes, bits.word_count(size, width), width).T
