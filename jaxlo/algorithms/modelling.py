"""From a pool of donors to a family of subsets: the paper's learnModel and learnDependencies."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.scheme import Round
from jaxlo.linkage import similarity
from jaxlo.linkage.family import (
    Family,
    given_family,
    tree_family,
    univariate_family,
    with_conditions,
)
from jaxlo.linkage.tree import linkage_tree
from jaxlo.loops import load, store
from jaxlo.operators import selection
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem

Subsets = tuple[tuple[int, ...], ...]

_BLOCKS_COUNTED_PER_STEP = 16


class Model(NamedTuple):
    family: Family
    counts: Array  # int32 [levels, n, n]: rows with both genes 1; empty unless learned and binary
    counted: Array  # int32 [levels]: rows in the counts


@dataclasses.dataclass(frozen=True)
class Modelling:
    linkage: str | Subsets
    normalised: bool
    filtered: bool
    threshold: float | None  # None for plain GOM
    tournament: bool

    @property
    def learns(self) -> bool:
        return self.linkage == "tree"

    def start(self, problem: Problem, levels: int, key: Array) -> Model:
        size, width = problem.size, problem.gene_bits
        if self.learns:
            masks = jnp.zeros((2 * size - 1, problem.words), jnp.uint64)
            family = Family(masks, masks, jnp.zeros(2 * size - 1, jnp.int32), jnp.int32(0))
        elif self.linkage == "graph":
            shared = similarity.from_shared_terms(problem.shared_terms())
            family = self._family(shared, jnp.bool_(True), width, key)
        elif isinstance(self.linkage, str):
            family = univariate_family(size, key, width)
        else:
            family = given_family(self.linkage, size, width)
        side = size if self.learns and width == 1 else 0
        return Model(
            family, jnp.zeros((levels, side, side), jnp.int32), jnp.zeros(levels, jnp.int32)
        )

    def learn(
        self, problem: Problem, model: Model, pools: Pools, round_: Round, key: Array
    ) -> tuple[Model, Array]:
        """Count some more donors, and once all are counted build the family. Says if it has."""
        selection_key, tree_key = rng.split(key)
        total, most = pools.size(round_.donors), len(pools.scores)

        def members(page: Array) -> Array:
            if self.tournament:
                return problem.unpack(
                    selection.tournament_winners(pools, round_.donors, page, selection_key)
                )
            return problem.unpack(selection.members(pools, round_.donors, page))

        def count_page(page: Array, counts: Array) -> Array:
            if self.tournament:
                columns = similarity.columns_of(members(page) != 0)
            else:
                columns = pools.block_columns(round_.donors, page)[: problem.size]
            first = page * bits.WORD
            new = bits.lowest_bits(total - first) & ~bits.lowest_bits(counted - first)
            earlier = jnp.where((page > 0) | (counted > 0), load(counts, round_.counts), 0)
            return store(counts, round_.counts, earlier + similarity.pair_counts(columns & new))

        def build(_: Family) -> Family:
            if problem.gene_bits == 1:
                matrix = similarity.from_pair_counts(
                    model.counts, round_.counts, total, most, self.normalised
                )
            else:
                matrix = similarity.from_members(
                    members, total, most, problem.size, problem.largest_alphabet, self.normalised
                )
            return self._family(matrix, round_.conditional, problem.gene_bits, tree_key)

        complete = jnp.bool_(True)
        if problem.gene_bits == 1:
            counted = load(model.counted, round_.counts)
            last = jnp.minimum((counted >> 6) + _BLOCKS_COUNTED_PER_STEP, (total + 63) >> 6)
            complete = last * bits.WORD >= total
            model = model._replace(
                counts=loops.for_range(counted >> 6, last, count_page, model.counts),
                counted=store(model.counted, round_.counts, jnp.minimum(last * bits.WORD, total)),
            )
        return model._replace(family=loops.when(complete, build, model.family)), complete

    def _family(self, matrix: Array, conditional: Array, width: int, key: Array) -> Family:
        tree = linkage_tree(matrix, key)
        family, threshold = tree_family(tree, self.filtered, width), self.threshold
        if threshold is None:
            return family
        return loops.when(
            conditional,
            lambda family: with_conditions(family, tree, matrix, threshold, width),
            family,
        )
