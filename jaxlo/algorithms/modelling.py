"""From a pool of donors to a family of subsets: the paper's learnModel and learnDependencies."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.errors import InputError
from jaxlo.ledger import Ledger
from jaxlo.linkage import similarity, tiles
from jaxlo.linkage.dled import Survey
from jaxlo.linkage.family import (
    Family,
    conditioned,
    given_family,
    tree_family,
    univariate_family,
)
from jaxlo.linkage.tree import MOST_GENES, cluster
from jaxlo.linkage.twins import Twins
from jaxlo.loops import load, store
from jaxlo.operators import selection
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem

Subsets = tuple[tuple[int, ...], ...]

TREES = ("tree", "dled", "graph")
_BLOCKS_COUNTED_PER_STEP = 16


class Source(NamedTuple):
    """What a model is learned from."""

    pools: Pools
    pool: Array  # int32 []
    counts: Array  # int32 []: which pair counts describe it
    conditional: Array  # bool []: whether to find conditioning sets


class Model(NamedTuple):
    family: Family
    counts: Array  # int32 [levels, n, n]: rows with both genes 1; empty unless learned and binary
    counted: Array  # int32 [levels]: pages of 64 rows in the counts
    matrices: tuple[Array, ...]  # int32: room for the similarities, and for CGOM a copy
    survey: Survey | None  # for DLED
    surveyed: Array  # int64 []: the evaluations that DLED has made

    def essentials(self) -> "Model":
        """With None for the buffers that are written before they are read."""
        unread: Any = None
        return self._replace(counts=unread, matrices=(unread,) * len(self.matrices))


@dataclasses.dataclass(frozen=True)
class Modelling:
    linkage: str | Subsets
    normalised: bool
    filtered: bool
    threshold: float | None  # None for plain GOM
    tournament: bool

    @property
    def learns(self) -> bool:
        return self.linkage in ("tree", "dled")

    def check(self, problem: Problem) -> None:
        if self.linkage in TREES and problem.size > MOST_GENES:
            raise InputError(
                f"a linkage tree of {problem.size} genes would need "
                f"{self.scratch_bytes(problem) / 1e9:,.0f} GB, and the limit is "
                f"{MOST_GENES} genes; use the algorithm 'ils'"
            )
        if self.linkage == "graph" and not problem.has_structure:
            raise InputError(
                f"linkage 'graph' needs an interaction graph, and {problem.name} is a black box"
            )
        if (
            not isinstance(self.linkage, str)
            and (top := max(map(max, self.linkage))) >= problem.size
        ):
            raise InputError(f"linkage names gene {top}, but the genes are 0 to {problem.size - 1}")

    def scratch_bytes(self, problem: Problem) -> int:
        return problem.size**2 * (16 if problem.gene_bits == 1 else 32) * (self.linkage in TREES)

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
        side = size if self.linkage == "tree" and width == 1 else 0
        counts, counted = jnp.zeros((levels, side, side), jnp.int32), jnp.zeros(levels, jnp.int32)
        survey = Survey.empty(problem) if self.linkage == "dled" else None
        room = tiles.room_for(side) if side else 0
        matrices = (jnp.zeros((room, room), jnp.int32),) * (1 if self.threshold is None else 2)
        return Model(family, counts, counted, matrices, survey, jnp.int64(0))

    def experiment(
        self, problem: Problem, model: Model, source: Source, ledger: Ledger, key: Array
    ) -> tuple[Model, Array, Ledger]:
        """`learn` for DLED. It surveys a random donor, unless it has had half the evaluations."""
        assert model.survey is not None
        member_key, value_key, tree_key = rng.split(key, 3)
        pools = source.pools
        slot = pools.slot(source.pool, rng.below(member_key, pools.size(source.pool)))
        survey = loops.when(
            model.survey.done & (2 * model.surveyed <= ledger.evaluations),
            lambda survey: survey.around(
                problem, load(pools.genomes, slot), load(pools.scores, slot), value_key
            ),
            model.survey,
        )
        survey, after = survey.check_further(problem, ledger)
        family = loops.when(
            survey.done,
            lambda _: self._family(
                survey.similarity(), source.conditional, problem.gene_bits, tree_key
            ),
            model.family,
        )
        surveyed = model.surveyed + after.evaluations - ledger.evaluations
        return model._replace(family=family, survey=survey, surveyed=surveyed), survey.done, after

    def learn(
        self, problem: Problem, model: Model, source: Source, key: Array
    ) -> tuple[Model, Array]:
        """Count some more donors, and once all are counted build the family. Says if it has."""
        selection_key, tree_key = rng.split(key)
        pools = source.pools
        total, most = pools.size(source.pool), len(pools.scores)

        def members(page: Array) -> Array:
            if self.tournament:
                return problem.unpack(
                    selection.tournament_winners(pools, source.pool, page, selection_key)
                )
            return problem.unpack(selection.members(pools, source.pool, page))

        def columns_at(page: Array) -> Array:
            if self.tournament:
                return similarity.columns_of(members(page) != 0)
            return pools.block_columns(source.pool, page)[: problem.size]

        def count_page(page: Array, counts: Array) -> Array:
            earlier = jnp.where(page > 0, load(counts, source.counts), 0)
            return store(counts, source.counts, earlier + similarity.pair_counts(columns_at(page)))

        def build(model: Model) -> Model:
            matrix, twins = similarity.from_pair_counts(
                model.counts,
                source.counts,
                columns_at(before),
                total,
                most,
                measure,
                model.matrices[0],
            )
            copies = [
                tiles.copied(matrix, m, problem.size, twins.count) for m in model.matrices[1:]
            ]
            family, matrices = self._from_classes(
                (matrix, *copies), twins, source.conditional, 1, tree_key
            )
            return model._replace(family=family, matrices=matrices)

        # With no filter, or with plain MI, the subsets within a class of twins would count.
        measure = similarity.Measure(self.normalised, self.normalised and self.filtered)
        if problem.gene_bits > 1:
            matrix = similarity.from_members(
                members, total, most, problem.size, problem.largest_alphabet, self.normalised
            )
            family = self._family(matrix, source.conditional, problem.gene_bits, tree_key)
            return model._replace(family=family), jnp.bool_(True)
        if loops.in_lockstep():
            matrix, twins = similarity.from_columns(columns_at, total, most, measure)
            family, _ = self._from_classes((matrix,) * 2, twins, source.conditional, 1, tree_key)
            return model._replace(family=family), jnp.bool_(True)
        # The last page may still grow, so only those before it are counted for good.
        counted, before = load(model.counted, source.counts), bits.page_count(total) - 1
        last = jnp.minimum(counted + _BLOCKS_COUNTED_PER_STEP, before)
        complete = last == before
        model = model._replace(
            counts=loops.for_range(counted, last, count_page, model.counts),
            counted=store(model.counted, source.counts, last),
        )
        return loops.when(complete, build, model), complete

    def _family(self, matrix: Array, conditional: Array, width: int, key: Array) -> Family:
        matrices = (tiles.widened(matrix, len(matrix)),) * 2
        return self._from_classes(matrices, Twins.none(len(matrix)), conditional, width, key)[0]

    def _from_classes(
        self, matrices: tuple[Array, ...], twins: Twins, conditional: Array, width: int, key: Array
    ) -> tuple[Family, tuple[Array, ...]]:
        """The tree uses up the first of two equal matrices, and the conditions the second."""
        tree, nodes, used_up = cluster(matrices[0], twins, key)
        family, threshold = tree_family(tree, self.filtered, width), self.threshold
        if threshold is None:
            return family, (used_up,)
        family, matrix = loops.when(
            conditional,
            lambda both: conditioned(both[0], tree, both[1], twins, nodes, threshold, width),
            (family, matrices[1]),
        )
        return family, (used_up, matrix)
