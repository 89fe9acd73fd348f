"""The linkage tree: average linkage (UPGMA), in rounds.

In each round, all pairs of clusters that are each other's nearest merge. A union is never nearer
to a cluster than both its parts were, so this is the tree that merging the best pair alone gives.
Each gene has a random rank. Of equally similar clusters, the nearest is the one whose rank has the
least XOR with one's own: that is symmetric, and parts equal genes in halves.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlo.core import loops, rng
from jaxlo.core.loops import Index, gather, load, load_run, store
from jaxlo.core.shapes import check_array
from jaxlo.linkage import tiles
from jaxlo.linkage.similarity import ONE, OWN, quotient
from jaxlo.linkage.sorting import stable_order
from jaxlo.linkage.twins import Twins

MOST_GENES = 2**16 - 1  # a rank has 16 bits
_RANK = 0xFFFF
_GONE = -(2**62)
_SHRINKING = (0.62, 0.3, 0.12)  # a wide matrix is cut to these parts of its side, once they suffice
_LEAST_SIDE = 32


class Tree(NamedTuple):
    """Nodes 0 to n - 1 are the genes, and merge t makes node n + t."""

    children: Array  # int32 [n - 1, 2]: nodes
    rows: Array  # int32 [n - 1, 2]: a gene of each child; the first stands for the new node
    similarity: Array  # int32 [n - 1]: between the two children
    sizes: Array  # int32 [2 n - 1]
    leaf_order: Array  # int32 [n]: the random order in which ties were broken


class _Clusters(NamedTuple):
    """In the order of their lowest genes. One that is gone has the size 0."""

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


def linkage_tree(similarity: Array, key: Array) -> Tree:
    """Cluster genes by a symmetric similarity int32 [n, n]. Ties go to chance."""
    size = len(similarity)
    check_array("similarity", similarity, (size, size), whole=True)
    return cluster(tiles.widened(similarity, size), Twins.none(size), key)[0]


def cluster(matrix: Array, twins: Twins, key: Array) -> tuple[Tree, Array, Array]:
    """The tree from the similarities of classes of twins, which are joined first.

    Also gives int32 [n]: each class's node; and what has become of the matrix.
    """
    size = len(twins.classes)
    order, records = rng.permutation(key, size), jnp.zeros((max(size - 1, 1), 6), jnp.int32)
    ranks, sizes = gather(rng.inverse(order), twins.leaders), jnp.ones(size, jnp.int32)
    nodes = twins.leaders
    if twins.varies is not None and size > 1 and loops.in_lockstep():
        nodes, sizes, records = _join_twins(twins, order, records)
    elif twins.varies is not None and size > 1:
        nodes, sizes, records = loops.when(
            jnp.bool_(twins.count < size),
            lambda _: _join_twins(twins, order, records),
            (nodes, sizes, records),
        )
    merges = jnp.int32(size - twins.count)
    clusters = _Clusters(matrix, twins.leaders, ranks, nodes, sizes, merges, records)
    if size > 1 and loops.in_lockstep():
        records = _merge_at_once(clusters)
    elif size > 1:
        records, matrix = _merge_in_turn(clusters, twins.count, gather(twins.classes, order))
    sizes = jnp.concatenate([jnp.ones(size, jnp.int32), records[: size - 1, 5]])
    return Tree(records[:, :2], records[:, 2:4], records[:, 4], sizes, order), nodes, matrix


def _join_twins(twins: Twins, order: Array, records: Array) -> tuple[Array, Array, Array]:
    """Each class's node and size, and the records of its merges.

    A class of s genes is a heap: its genes, in random order, have the numbers s to 2 s - 1, and
    merge h joins 2 h and 2 h + 1.
    """
    size, places = len(order), jnp.arange(len(order), dtype=jnp.int32)
    genes = stable_order(order, twins.classes + 1, size)
    sizes = loops.add_at(jnp.zeros_like(order), twins.classes, jnp.ones_like(order))
    ends = loops.running_sum(sizes)
    own = gather(twins.classes, genes)
    count, end, leader = (gather(array, own) for array in (sizes, ends, twins.leaders))
    heap = end - places  # in a class's first place it names no merge

    def node(number: Array) -> Array:
        leaf = gather(genes, jnp.clip(end - 2 * count + number, 0, size - 1))
        return jnp.where(number >= count, leaf, size + end - own - 1 - number)

    depth = lax.clz(heap) - lax.clz(2 * count - 1)
    width = 1 << (depth - (heap << depth >= 2 * count))
    leaves = (width + jnp.minimum(width, 2 * count - heap * width)) >> 1
    similarity = jnp.where(gather(twins.varies, leader), ONE, 0).astype(jnp.int32)  # type: ignore[arg-type]
    lines = jnp.stack([node(2 * heap), node(2 * heap + 1), leader, leader, similarity, leaves], 1)
    records = loops.scatter(records, jnp.where(heap < count, places - own - 1, -1), lines)
    return jnp.where(sizes > 1, size + ends - places - 2, twins.leaders), sizes, records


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
    """A cluster has the row and the column of its first class."""

    clusters: _Clusters
    standing: Array  # int64 [side]: the complement of each rank; _GONE once merged


class _Round(NamedTuple):
    number: Array  # int32 []
    remaining: _Rows
    stale: _Rows  # those whose nearest has merged
    pairs: _Rows  # the first of each
    nearest: Array  # int32 [n]
    forest: _Forest


def _merge_in_turn(clusters: _Clusters, used: Index, by_rank: Array) -> tuple[Array, Array]:
    """The narrow form. A cluster looks for its nearest again only after that one has merged."""
    size, rows = len(by_rank), jnp.arange(len(clusters.matrix), dtype=jnp.int32)
    every = _Rows(rows[:size], jnp.int32(used))
    standing = _RANK ^ tiles.widened(clusters.ranks, size).astype(jnp.int64)
    forest = _Forest(clusters, jnp.where(rows < used, standing, _GONE))
    clusters = loops.while_loop(
        lambda round_: (round_.forest.clusters.merges < size - 1) & (round_.number < size),
        functools.partial(_next_round, used, by_rank),
        _Round(jnp.int32(0), every, every, every, every.rows, forest),
    ).forest.clusters
    return clusters.records, clusters.matrix


def _next_round(used: Index, by_rank: Array, round_: _Round) -> _Round:
    number, remaining, stale, pairs, nearest, before = round_
    size, length = len(nearest), tiles.tile_length(len(nearest))

    def find_nearest(place: Array, nearest: Array) -> Array:
        row = load(stale.rows, place)
        own = load(before.standing, row)

        def scan(first: Array, best: Array) -> Array:
            similarities = load_run(before.clusters.matrix, (row, first), length)
            ties = load_run(before.standing, (first,), length) ^ (own ^ _RANK)
            return jnp.maximum(best, jnp.max((similarities.astype(jnp.int64) << 16) + ties))

        best = tiles.for_each_tile(size, used, scan, jnp.int64(_GONE))
        return store(nearest, row, load(by_rank, (best ^ own) & _RANK))

    def add_if_mutual(place: Array, pairs: _Rows) -> _Rows:
        row = load(remaining.rows, place)
        mate = load(nearest, row)
        return pairs.with_row(row, (row < mate) & (load(nearest, mate) == row))

    def merge(place: Array, forest: _Forest) -> _Forest:
        kept = load(pairs.rows, place)
        gone = load(nearest, kept)
        return _Forest(
            _merge(forest.clusters, used, kept, gone), store(forest.standing, gone, _GONE)
        )

    @loops.spread
    def sort_out(place: Array, remaining: _Rows, stale: _Rows) -> tuple[_Rows, _Rows]:
        row = load(remaining.rows, place)
        mate, remains = load(nearest, row), load(forest.standing, row) >= 0
        has_merged = load(nearest, load(nearest, mate)) == mate
        return remaining.with_row(row, remains), stale.with_row(row, remains & has_merged)

    nearest = loops.for_range(0, stale.length, find_nearest, nearest)
    pairs = loops.for_range(0, remaining.length, add_if_mutual, pairs.emptied())
    forest = loops.for_range(0, pairs.length, merge, before)
    lists = loops.for_range(0, remaining.length, sort_out, (remaining.emptied(), stale.emptied()))
    return _Round(number + 1, *lists, pairs, nearest, forest)


def _merge(clusters: _Clusters, used: Index, kept: Array, gone: Array) -> _Clusters:
    matrix, genes, _, nodes, sizes, merges, records = clusters
    size, joint = len(genes), load(sizes, kept) + load(sizes, gone)
    share = loops.computed(quotient, load(sizes, gone), joint)
    pairs = (load(array, row) for array in (nodes, genes) for row in (kept, gone))
    record = jnp.stack([*pairs, load(matrix, kept, gone), joint])

    def blend_tile(first: Array, matrix: Array) -> Array:
        own, other = (
            load_run(matrix, (row, first), tiles.tile_length(size)) for row in (kept, gone)
        )
        tile = loops.computed(lambda: _blend(own, other, share))
        matrix = loops.store_run(matrix, (kept, first), tile)
        return loops.store_tile(matrix, (first, kept), tile[:, None])

    return clusters._replace(
        records=store(records, merges, record),
        nodes=store(nodes, kept, size + merges),
        sizes=store(sizes, kept, joint),
        merges=merges + 1,
        matrix=tiles.for_each_tile(size, used, blend_tile, matrix),
    )


def _merge_at_once(clusters: _Clusters) -> Array:
    """The wide form, with the same records: a round is one pass over the matrix."""
    size, remains = len(clusters.matrix), clusters.sizes > 0
    matrix = jnp.where(remains[:, None] & remains[None, :], clusters.matrix, OWN)
    clusters = clusters._replace(matrix=matrix)
    for side in (int(size * part) for part in _SHRINKING if size * part >= _LEAST_SIDE):
        clusters = _merge_down_to(side, clusters).cut_to(side)
    return _merge_down_to(1, clusters).records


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
    mates, sizes, shares = loops.computed(lambda: (mates, sizes, shares))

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
