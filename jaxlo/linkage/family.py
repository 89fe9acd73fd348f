"""Families of subsets: what optimal mixing copies, and what CGOM conditions each copy on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.linkage.similarity import ONE
from jaxlo.linkage.sorting import stable_order
from jaxlo.linkage.tree import Tree, blend
from jaxlo.loops import load, store

_INSEPARABLE = ONE - int(ONE * 1e-6)


class Family(NamedTuple):
    masks: Array  # uint64 [slots, words]
    conditions: Array  # uint64 [slots, words]: the genes that each subset depends on
    order: Array  # int32 [slots]: the slots in use, smallest subset first
    count: Array  # int32 []  # type: ignore[assignment]


def tree_family(tree: Tree, filtered: bool = True, width: int = 1) -> Family:
    """The tree's nodes but the root. Filtering drops both children of a merge with similarity 1.

    A node's slot is its number. `width` is the problem's bits per gene.
    """
    size = len(tree.leaf_order)
    slots = 2 * size - 1

    def join(merge: Array, built: tuple[Array, Array]) -> tuple[Array, Array]:
        masks, sizes = built
        left, right = load(tree.children, merge, 0), load(tree.children, merge, 1)
        masks = store(masks, size + merge, load(masks, left) | load(masks, right))
        if filtered:
            kept = load(tree.similarity, merge) < _INSEPARABLE
            for child in (left, right):
                sizes = store(sizes, child, jnp.where(kept, load(tree.sizes, child), size))
        return masks, sizes

    masks, sizes = loops.for_range(0, size - 1, join, (_gene_masks(slots, size, width), tree.sizes))
    visits = jnp.concatenate([tree.leaf_order, jnp.arange(size, slots, dtype=jnp.int32)])
    count = jnp.sum(sizes < size, dtype=jnp.int32)
    return Family(masks, jnp.zeros_like(masks), stable_order(visits, sizes, size), count)


def with_conditions(
    family: Family, tree: Tree, similarity: Array, threshold: float = 0.8, width: int = 1
) -> Family:
    """Add CGOM's conditioning sets to a tree's family.

    A gene conditions a subset when its mean similarity to the subset is at least `threshold`
    times the largest such mean, which must be positive.
    """
    size = len(similarity)

    def condition(node: Array, means: Array, conditions: Array) -> Array:
        top = jnp.max(means)
        least = jnp.ceil(top.astype(jnp.float32) * np.float32(threshold)).astype(jnp.int32)
        least = jnp.where(top > 0, jnp.minimum(least, top), 1)
        return store(conditions, node, bits.pack_mask(means >= least, width))

    def replay(merge: Array, built: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, conditions = built
        rows = [load(matrix, load(tree.rows, merge, side)) for side in (0, 1)]
        sizes = [load(tree.sizes, load(tree.children, merge, side)) for side in (0, 1)]
        means = blend(rows[0], rows[1], sizes[0], sizes[1])
        return store(matrix, load(tree.rows, merge, 0), means), condition(
            size + merge, means, conditions
        )

    conditions = loops.for_range(
        0, size, lambda gene, c: condition(gene, load(similarity, gene), c), family.conditions
    )
    return family._replace(
        conditions=loops.for_range(0, size - 2, replay, (similarity, conditions))[1]
    )


def univariate_family(size: int, key: Array, width: int = 1) -> Family:
    """Each gene on its own."""
    masks = _gene_masks(size, size, width)
    return Family(masks, jnp.zeros_like(masks), rng.permutation(key, size), jnp.int32(size))


def given_family(subsets: Sequence[Sequence[int]], size: int, width: int = 1) -> Family:
    """The user's own subsets of genes. Those of one size keep their order."""
    masks = np.zeros((len(subsets), bits.word_count(size, width)), np.uint64)
    for mask, subset in zip(masks, subsets, strict=True):
        words, shifts = np.divmod(
            np.array(subset, np.uint64) * np.uint64(width), np.uint64(bits.WORD)
        )
        np.bitwise_or.at(mask, words, np.uint64(2**width - 1) << shifts)
    order = np.argsort([len(subset) for subset in subsets], kind="stable").astype(np.int32)
    return Family(
        jnp.asarray(masks), jnp.zeros_like(masks), jnp.asarray(order), jnp.int32(len(order))
    )


def _gene_masks(slots: int, size: int, width: int) -> Array:
    """uint64 [slots, words]: slot g < n holds gene g alone."""
    genes = jnp.arange(slots, dtype=jnp.int32)
    return bits.one_gene_each(genes, bits.word_count(size, width), width).T
