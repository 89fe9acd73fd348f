"""The linkage tree: average linkage (UPGMA) by a chain of nearest neighbours, in O(n²)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import loops, rng
from jaxlo.linkage.similarity import OWN
from jaxlo.loops import load, store
from jaxlo.xla import read_now

MOST_GENES = 2**16 - 1  # a size and a rank share the low half of an int64
_GONE = -(2**62)
# Rows of a round length are padded, or a column's entries would all compete for a few cache sets.
_CACHE_LINE = 16


class Tree(NamedTuple):
    """Nodes 0 to n - 1 are the genes, and merge t makes node n + t."""

    children: Array  # int32 [n - 1, 2]: nodes
    rows: Array  # int32 [n - 1, 2]: a gene of each child; the first stands for the new node
    similarity: Array  # int32 [n - 1]: between the two children
    sizes: Array  # int32 [2 n - 1]
    leaf_order: Array  # int32 [n]: the random order in which ties were broken


class _Forest(NamedTuple):
    matrix: Array  # int32 [n, n + padding]: a cluster has the row and column of one of its genes
    standing: Array  # int64 [n]: higher for a smaller cluster, then by rank; _GONE once merged
    nodes: Array  # int32 [n]: each row's node
    chain: Array  # int32 [n + 1]: rows, each the nearest neighbour of the one before
    length: Array  # int32 []
    tree: Tree


def linkage_tree(similarity: Array, key: Array) -> Tree:
    """Cluster genes by a similarity int32 [n, n]. Ties go to smaller clusters, then to chance."""
    size = len(similarity)
    order = rng.permutation(key, size)
    ranks = rng.inverse(order).astype(jnp.int64)
    merges = max(size - 1, 1)
    pairs = jnp.zeros((merges, 2), jnp.int32)
    forest = _Forest(
        matrix=jnp.pad(similarity, ((0, 0), (0, _CACHE_LINE * (size % 128 == 0)))),
        standing=((MOST_GENES - 1) << 16) + ranks,
        nodes=jnp.arange(size, dtype=jnp.int32),
        chain=jnp.zeros(size + 1, jnp.int32),
        length=jnp.int32(0),
        tree=Tree(
            pairs, pairs, jnp.zeros(merges, jnp.int32), jnp.ones(2 * size - 1, jnp.int32), order
        ),
    )
    return loops.for_range(0, size - 1, lambda t, f: _merge(t, _close_chain(f)), forest).tree


def blend(first: Array, second: Array, first_size: Array, second_size: Array) -> Array:
    """int32 [n]: the mean similarity to a union, from that to its parts. Its own genes get OWN."""
    share = second_size.astype(jnp.float32) / (first_size + second_size).astype(jnp.float32)
    # In this form equal values stay equal, and there is no multiply-add for a compiler to fuse.
    mean = first + ((second - first).astype(jnp.float32) * share).astype(jnp.int32)
    return jnp.where((first | second) < 0, OWN, mean)


def _close_chain(forest: _Forest) -> _Forest:
    """Lengthen the chain until its last two clusters are each other's nearest."""
    matrix, standing, order = forest.matrix, forest.standing, forest.tree.leaf_order

    def row_of(best: Array) -> Array:
        return load(order, best & 0xFFFF)

    def restart(links: tuple[Array, Array]) -> tuple[Array, Array]:
        return store(links[0], 0, row_of(jnp.max(standing))), jnp.int32(1)

    def lengthen(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, chain, length = loop
        tip, previous = load(chain, length - 1), load(chain, length - 2)
        best = jnp.max(
            (load(matrix, tip)[: len(standing)].astype(jnp.int64) << np.int64(32)) + standing
        )
        unfinished = (length < 2) | (load(matrix, tip, previous) < best >> 32)
        return unfinished, store(chain, length, row_of(best)), length + unfinished

    links = loops.when(forest.length == 0, restart, (forest.chain, forest.length))
    _, chain, length = loops.while_loop(lambda loop: loop[0], lengthen, (jnp.bool_(True), *links))
    return forest._replace(chain=chain, length=length)


def _merge(merge: Array, forest: _Forest) -> _Forest:
    matrix, standing, nodes, chain, length, tree = forest
    kept, gone = load(chain, length - 2), load(chain, length - 1)
    left, right, node = load(nodes, kept), load(nodes, gone), len(nodes) + merge
    left_size, right_size = load(tree.sizes, left), load(tree.sizes, right)
    tree = tree._replace(
        children=store(tree.children, merge, jnp.stack([left, right])),
        rows=store(tree.rows, merge, jnp.stack([kept, gone])),
        similarity=store(tree.similarity, merge, load(matrix, kept, gone)),
        sizes=store(tree.sizes, node, left_size + right_size),
    )
    row = read_now(lambda: blend(load(matrix, kept), load(matrix, gone), left_size, right_size))
    matrix = loops.store_column(store(matrix, kept, row), kept, row[: len(nodes)])
    standing = store(standing, kept, load(standing, kept) - (right_size.astype(jnp.int64) << 16))
    standing = store(standing, gone, _GONE)
    return _Forest(matrix, standing, store(nodes, kept, node), chain, length - 2, tree)
