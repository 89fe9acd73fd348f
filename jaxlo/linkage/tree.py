"""The linkage tree: average linkage (UPGMA), in rounds.

In each round, all pairs of clusters that are each other's nearest merge. A union is never nearer
to a cluster than both its parts were, so this is the tree that merging the best pair alone gives.
Each gene has a random rank. Of equally similar clusters, the nearest is the one whose rank has the
least XOR with one's own: that is symmetric, and parts equal genes in halves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlo import loops, rng
from jaxlo.linkage.similarity import OWN, quotient
from jaxlo.loops import gather, load, store
from jaxlo.xla import read_now

MOST_GENES = 2**16 - 1  # a rank has 16 bits
_RANK = 0xFFFF
_GONE = -(2**62)
# Rows of a round length are padded, or a column's entries would all compete for a few cache sets.
_CACHE_LINE = 16
_SHRINKING = (
    0.62,
    0.3,
    0.12,
)  # a wide matrix is cut to these parts of its side once the clusters fit
_LEAST_SIDE = 32


class Tree(NamedTuple):
    """Nodes 0 to n - 1 are the genes, and merge t makes node n + t."""

    children: Array  # int32 [n - 1, 2]: nodes
    rows: Array  # int32 [n - 1, 2]: a gene of each child; the first stands for the new node
    similarity: Array  # int32 [n - 1]: between the two children
    sizes: Array  # int32 [2 n - 1]
    leaf_order: Array  # int32 [n]: the random order in which ties were broken


def linkage_tree(similarity: Array, key: Array) -> Tree:
    """Cluster genes by a symmetric similarity int32 [n, n]. Ties go to chance."""
    size = len(similarity)
    pairs = jnp.zeros((max(size - 1, 1), 2), jnp.int32)
    order = rng.permutation(key, size)
    tree = Tree(pairs, pairs, pairs[:, 0], jnp.ones(2 * size - 1, jnp.int32), order)
    if size == 1:
        return tree
    return (_merge_at_once if loops.in_lockstep() else _merge_in_turn)(similarity, tree)


def _blend(first: Array, second: Array, share: Array) -> Array:
    """int32: the mean similarity to a union, from that to its parts. Its own genes get OWN."""
    # In this form equal values stay equal, and there is no multiply-add for a compiler to fuse.
    mean = first + ((second - first).astype(jnp.float32) * share).astype(jnp.int32)
    return jnp.where((first | second) < 0, OWN, mean)


class _Rows(NamedTuple):
    """A list that grows with no branch: a row that is not wanted is written over by the next."""

    rows: Array  # int32 [n]
    length: Array  # int32 []

    def with_row(self, row: Array, wanted: Array) -> "_Rows":
        return _Rows(store(self.rows, self.length, row), self.length + wanted)

    def emptied(self) -> "_Rows":
        return _Rows(self.rows, jnp.int32(0))


class _Forest(NamedTuple):
    """A cluster has the row and the column of its lowest gene."""

    matrix: Array  # int32 [n, n + padding]
    standing: Array  # int64 [n]: the complement of each rank; _GONE once merged
    nodes: Array  # int32 [n]
    tree: Tree


class _Round(NamedTuple):
    number: Array  # int32 []
    merges: Array  # int32 []: before it
    clusters: _Rows
    stale: _Rows  # those whose nearest has merged
    pairs: _Rows  # the first of each
    nearest: Array  # int32 [n]
    forest: _Forest


def _merge_in_turn(similarity: Array, tree: Tree) -> Tree:
    """The narrow form. A cluster looks for its nearest again only after that one has merged."""
    size, zero = len(similarity), jnp.int32(0)
    genes = jnp.arange(size, dtype=jnp.int32)
    every = _Rows(genes, jnp.int32(size))
    forest = _Forest(
        matrix=similarity if size % 128 else jnp.pad(similarity, ((0, 0), (0, _CACHE_LINE))),
        standing=_RANK ^ rng.inverse(tree.leaf_order).astype(jnp.int64),
        nodes=genes,
        tree=tree,
    )
    return loops.while_loop(
        lambda round_: (round_.merges < size - 1) & (round_.number < size),
        _next_round,
        _Round(zero, zero, every, every, every, genes, forest),
    ).forest.tree


def _next_round(round_: _Round) -> _Round:
    number, merges, clusters, stale, pairs, nearest, before = round_

    def find_nearest(place: Array, nearest: Array) -> Array:
        row = load(stale.rows, place)
        own, similarities = load(before.standing, row), load(before.matrix, row)[: len(nearest)]
        best = jnp.max((similarities.astype(jnp.int64) << 16) + (before.standing ^ (own ^ _RANK)))
        return store(nearest, row, load(before.tree.leaf_order, (best ^ own) & _RANK))

    def add_if_mutual(place: Array, pairs: _Rows) -> _Rows:
        row = load(clusters.rows, place)
        mate = load(nearest, row)
        return pairs.with_row(row, (row < mate) & (load(nearest, mate) == row))

    def merge(place: Array, forest: _Forest) -> _Forest:
        kept = load(pairs.rows, place)
        return _merge(forest, merges + place, kept, load(nearest, kept))

    def sort_out(place: Array, lists: tuple[_Rows, _Rows]) -> tuple[_Rows, _Rows]:
        row = load(lists[0].rows, place)
        mate, remains = load(nearest, row), load(forest.standing, row) >= 0
        has_merged = load(nearest, load(nearest, mate)) == mate
        return lists[0].with_row(row, remains), lists[1].with_row(row, remains & has_merged)

    nearest = loops.for_range(0, stale.length, find_nearest, nearest)
    pairs = loops.for_range(0, clusters.length, add_if_mutual, pairs.emptied())
    forest = loops.for_range(0, pairs.length, merge, before)
    lists = loops.for_range(0, clusters.length, sort_out, (clusters.emptied(), stale.emptied()))
    return _Round(number + 1, merges + pairs.length, *lists, pairs, nearest, forest)


def _merge(forest: _Forest, number: Array, kept: Array, gone: Array) -> _Forest:
    matrix, standing, nodes, tree = forest
    left, right, node = load(nodes, kept), load(nodes, gone), len(nodes) + number
    size = load(tree.sizes, left) + load(tree.sizes, right)
    share = quotient(load(tree.sizes, right), size)
    tree = tree._replace(
        children=store(tree.children, number, jnp.stack([left, right])),
        rows=store(tree.rows, number, jnp.stack([kept, gone])),
        similarity=store(tree.similarity, number, load(matrix, kept, gone)),
        sizes=store(tree.sizes, node, size),
    )
    row = read_now(lambda: _blend(load(matrix, kept), load(matrix, gone), share))
    matrix = loops.store_column(store(matrix, kept, row), kept, row[: len(nodes)])
    return _Forest(matrix, store(standing, gone, _GONE), store(nodes, kept, node), tree)


class _Clusters(NamedTuple):
    """In the order of their lowest genes. One that is gone has the size 0, and OWN throughout."""

    matrix: Array  # int32 [side, side]
    genes: Array  # int32 [side]
    ranks: Array  # int32 [side]
    nodes: Array  # int32 [side]
    sizes: Array  # int32 [side]
    merges: Array  # int32 []
    records: Array  # int32 [n - 1, 6]: children, rows, similarity and size

    def cut_to(self, side: int) -> "_Clusters":
        kept = jnp.argsort(self.sizes == 0, stable=True)[:side]
        columns = {name: gather(getattr(self, name), kept) for name in self._fields[1:5]}
        return self._replace(matrix=gather(gather(self.matrix, kept).T, kept), **columns)


def _merge_at_once(similarity: Array, tree: Tree) -> Tree:
    """The wide form, with the same bits: a round is one pass over the matrix."""
    size = len(similarity)
    genes, records = jnp.arange(size, dtype=jnp.int32), jnp.zeros((size - 1, 6), jnp.int32)
    ranks = rng.inverse(tree.leaf_order)
    clusters = _Clusters(similarity, genes, ranks, genes, tree.sizes[:size], jnp.int32(0), records)
    sides = [int(size * part) for part in _SHRINKING if size * part >= _LEAST_SIDE]
    for side in sides:
        clusters = _merge_down_to(side, clusters).cut_to(side)
    records = _merge_down_to(1, clusters).records
    return tree._replace(
        children=records[:, :2],
        rows=records[:, 2:4],
        similarity=records[:, 4],
        sizes=jnp.concatenate([tree.sizes[:size], records[:, 5]]),
    )


def _merge_down_to(most: int, clusters: _Clusters) -> _Clusters:
    size = len(clusters.records) + 1
    # With two rounds at a time, the second writes into the buffer that the first has read.
    return loops.while_any(
        lambda turn, clusters: (size - clusters.merges > most) & (turn < size),
        lambda _, clusters: _merge_all_mutual(_merge_all_mutual(clusters)),
        clusters,
    )


def _merge_all_mutual(clusters: _Clusters) -> _Clusters:
    matrix, genes, ranks, nodes, sizes, merges, records = clusters
    slots = jnp.arange(len(matrix), dtype=jnp.int32)
    ties = lax.shift_left(_RANK ^ ranks[:, None] ^ ranks[None, :], jnp.int32(16)) | slots[None, :]
    best = jnp.max((matrix.astype(jnp.int64) << 32) | ties.astype(jnp.uint32), axis=1)
    nearest = (best & _RANK).astype(jnp.int32)
    mates = jnp.where((best >= 0) & (gather(nearest, nearest) == slots), nearest, slots)
    keeps, goes = mates > slots, mates < slots
    joint, is_earlier = sizes + gather(sizes, mates), slots[None, :] < slots[:, None]
    numbers = merges + jnp.sum(is_earlier & keeps[None, :], axis=1, dtype=jnp.int32)
    pairs = (nodes, gather(nodes, mates), genes, gather(genes, mates), best >> 32, joint)
    record = jnp.stack([column.astype(jnp.int32) for column in pairs], axis=1)
    shares = quotient(joint - sizes, jnp.maximum(joint, 1))
    sizes = jnp.where(keeps, joint, jnp.where(goes, 0, sizes))
    mates, sizes, shares = read_now(lambda: (mates, sizes, shares))

    def in_order(of_row: Array, of_column: Array) -> tuple[Array, Array]:
        """Of two pairs, the one with the lower gene merges first."""
        return jnp.where(is_earlier, of_column, of_row), jnp.where(is_earlier, of_row, of_column)

    # Whole rows are cheap to gather, and the matrix is symmetric.
    down = gather(matrix, mates)
    first, second = in_order(down, down.T)
    first_share, second_share = in_order(shares[:, None], shares[None, :])
    blended = _blend(
        _blend(matrix, first, first_share),
        _blend(second, gather(down.T, mates), first_share),
        second_share,
    )
    return clusters._replace(
        matrix=jnp.where((sizes[:, None] > 0) & (sizes[None, :] > 0), blended, OWN),
        nodes=jnp.where(keeps, len(records) + 1 + numbers, nodes),
        sizes=sizes,
        merges=merges + jnp.sum(keeps, dtype=jnp.int32),
        records=loops.scatter(records, jnp.where(keeps, numbers, -1), record),
    )


def spans(tree: Tree) -> tuple[Array, Array]:
    """int32 [2 n - 1] twice: each node's parent, and where its genes begin. For lockstep.

    With the left child's genes always before the right one's, each node is a stretch of leaves.
    """
    size = len(tree.leaf_order)
    nodes = jnp.arange(2 * size - 1, dtype=jnp.int32)
    children = tree.children.T.reshape(-1)[: 2 * size - 2]
    left_sizes = gather(tree.sizes, tree.children[: size - 1, 0])
    parents = nodes.at[children].set(jnp.tile(nodes[size:], 2))
    starts = jnp.zeros_like(nodes).at[children[size - 1 :]].set(left_sizes)

    def leap(_: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        above, starts = loop
        return gather(above, above), starts + gather(starts, above)

    return parents, loops.repeat(size.bit_length(), leap, (parents, starts))[1]
