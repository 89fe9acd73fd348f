"""Twins: binary genes that agree in every solution, or differ in every one.

They are as similar as genes can be, and equally similar to all others. So a model needs only one
of each class, which in a population of local optima is often a small share of the genes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import Index, gather, load, store

Together = Callable[[Array, Array], Array]  # genes a and b -> in how many solutions both are 1


class Twins(NamedTuple):
    """Classes are numbered in the order of their lowest genes. The constant genes make one."""

    classes: Array  # int32 [n]: each gene's
    leaders: Array  # int32 [n]: each class's lowest gene
    count: Index  # of classes  # type: ignore[assignment]
    varies: Array | None  # bool [n]: for each gene; None if every gene is a class

    @classmethod
    def none(cls, size: int) -> "Twins":
        genes = jnp.arange(size, dtype=jnp.int32)
        return cls(genes, genes, size, None)


def find_twins(together: Together, ones: Array, total: Array, columns: Array | None) -> Twins:
    """Among genes that are 1 in `ones` int32 [n] of `total` solutions.

    One run looks them up in a hash table, by `columns` uint64 [n]: the genes of the last block.
    """
    genes = jnp.arange(len(ones), dtype=jnp.int32)
    varies = (ones > 0) & (ones < total)

    def are_twins(first: Array, second: Array) -> Array:
        differing = gather(ones, first) + gather(ones, second) - 2 * together(first, second)
        return (differing == 0) | (differing == total)

    if columns is None:
        is_twin = are_twins(genes[:, None], genes[None, :])
        lowest = jnp.min(jnp.where(is_twin, genes[None, :], len(genes)), axis=1)
        numbers = loops.running_sum(lowest == genes) - 1
        leaders = loops.scatter(genes, jnp.where(lowest == genes, numbers, -1), genes)
        return Twins(gather(numbers, lowest), leaders, numbers[-1] + 1, varies)

    buckets = 4 << len(genes).bit_length()
    is_flipped, rows = (columns & bits.ONE) != 0, bits.lowest_bits(((total - 1) & 63) + 1)
    keys = rng.fold(
        jnp.where(is_flipped, columns ^ rows, columns), jnp.where(is_flipped, total - ones, ones)
    )
    homes = loops.staged(rng.below, keys, buckets)

    def classify(gene: Array, found: tuple[Array, Twins]) -> tuple[Array, Twins]:
        table, (classes, leaders, count, _) = found

        def is_taken_by_another(bucket: Array) -> Array:
            held = load(table, bucket)
            return (held >= 0) & ~are_twins(jnp.maximum(held, 0), gene)

        bucket = loops.while_loop(
            is_taken_by_another, lambda bucket: (bucket + 1) & (buckets - 1), load(homes, gene)
        )
        is_new = load(table, bucket) < 0
        leader = jnp.where(is_new, gene, load(table, bucket))
        classes = store(classes, gene, jnp.where(is_new, count, load(classes, leader)))
        twins = Twins(classes, store(leaders, count, gene), count + is_new, None)
        return store(table, bucket, leader), twins

    start = jnp.full(buckets, -1, jnp.int32), Twins(genes, genes, jnp.int32(0), None)
    return loops.for_range(0, len(genes), classify, start)[1]._replace(varies=varies)
