"""Linkage models: from a population to a family of subsets (FOS), the paper's learnModel."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import Index, load, store
from jaxlo.core.parts import Part
from jaxlo.core.shapes import check_array
from jaxlo.ledger import Ledger
from jaxlo.linkage import dled, similarity, tiles
from jaxlo.linkage.fos import (
    FOS,
    conditioned,
    flagged_family,
    given_family,
    tree_family,
    univariate_family,
)
from jaxlo.linkage.tree import MOST_GENES, cluster
from jaxlo.linkage.twins import Twins
from jaxlo.population.pools import Pools
from jaxlo.population.selection import Population
from jaxlo.problems.landscape import Landscape

_BLOCKS_COUNTED_PER_STEP = 16


class Model(NamedTuple):
    """The FOS, and what its learner keeps from one generation to the next."""

    fos: FOS
    counted: Array  # int32 [levels]: blocks of 64 solutions in the counts
    counts: Any = None  # int32 [levels, n, n]: solutions with both genes 1
    matrices: tuple[Array, ...] = ()  # int32: room for the similarities, and for CGOM a copy
    dled: Any = None
    spent: Any = None  # int64 []: DLED's evaluations

    def essentials(self) -> "Model":
        """With None for the buffers that are written before they are read."""
        unread: Any = None
        return self._replace(counts=unread, matrices=(unread,) * len(self.matrices))


Update = tuple[Model, Array, Ledger]  # with bool []: whether the FOS is complete


class Learner(Part):
    """A linkage model as GOMEA drives it."""

    is_learned: ClassVar[bool] = True

    @abstractmethod
    def start(self, problem: Landscape, levels: int, key: Array) -> Model: ...

    def update(
        self,
        model: Model,
        population: Population,
        level: Index,
        conditional: Array | bool,
        ledger: Ledger,
        key: Array,
    ) -> Update:
        """One step's work. `level` names the pair counts that describe the population."""
        return model, jnp.bool_(True), ledger

    def check(self, problem: Landscape) -> None:
        """Raise InputError if it does not suit the problem."""

    def most_subsets(self, problem: Landscape) -> int:
        return 2 * problem.size

    def most_evaluations(self, problem: Landscape) -> int:
        return 0

    def scratch_bytes(self, problem: Landscape) -> int:
        return 0


class LinkageModel(Learner):
    """Subclass it with `learn`, and pass an instance as `GOMEA(linkage=...)`."""

    @abstractmethod
    def learn(self, population: Population, key: Array) -> Array | FOS:
        """bool [k, n]: a subset of genes in each row, where empty rows are left out. Or a FOS."""

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        return Model(
            jax.tree.map(jnp.zeros_like, self._shapes(problem)), jnp.zeros(levels, jnp.int32)
        )

    def update(
        self,
        model: Model,
        population: Population,
        level: Index,
        conditional: Array | bool,
        ledger: Ledger,
        key: Array,
    ) -> Update:
        fos = self._learned(population, rng.fold(key, 1))
        fos = fos._replace(conditions=jnp.where(conditional, fos.conditions, bits.NONE))
        return model._replace(fos=fos), jnp.bool_(True), ledger

    def check(self, problem: Landscape) -> None:
        with jax.enable_x64(True):
            self._shapes(problem)

    def most_subsets(self, problem: Landscape) -> int:
        return len(self._shapes(problem).order)

    def _shapes(self, problem: Landscape) -> FOS:
        def learn(problem: Landscape) -> FOS:
            population = Population(problem, Pools.empty(1, 1, problem.words), 0)
            return self._learned(population, jnp.uint64(0))

        return jax.eval_shape(learn, problem)

    def _learned(self, population: Population, key: Array) -> FOS:
        problem, name = population.problem, f"the result of {type(self).__name__}.learn"
        found = self.learn(population, key)
        if isinstance(found, FOS):
            check_array(f"the masks in {name}", found.masks, (None, problem.words), whole=True)
            return found
        check_array(name, found, (None, problem.size), whole=True)
        if not len(found):
            raise InputError(f"{name} must have at least one row")
        return flagged_family(jnp.asarray(found) != 0, rng.fold(key, -1), problem.gene_bits)


@dataclasses.dataclass(frozen=True)
class FixedSubsets(Learner):
    subsets: Sequence[Sequence[int]] | None  # None for each gene on its own

    is_learned: ClassVar[bool] = False

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        size, width = problem.size, problem.gene_bits
        if self.subsets is None:
            return Model(univariate_family(size, key, width), jnp.zeros(levels, jnp.int32))
        return Model(given_family(self.subsets, size, width), jnp.zeros(levels, jnp.int32))

    def check(self, problem: Landscape) -> None:
        if self.subsets and (top := max(map(max, self.subsets))) >= problem.size:
            raise InputError(f"linkage names gene {top}, but the genes are 0 to {problem.size - 1}")

    def most_subsets(self, problem: Landscape) -> int:
        return len(self.subsets) if self.subsets else 2 * problem.size


@dataclasses.dataclass(frozen=True)
class _Tree(Learner):
    filtered: bool
    threshold: float | None  # CGOM's; None for plain GOM

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        slots = 2 * problem.size - 1
        masks = jnp.zeros((slots, problem.words), jnp.uint64)
        fos = FOS(masks, masks, jnp.zeros(slots, jnp.int32), jnp.int32(0))
        return Model(fos, jnp.zeros(levels, jnp.int32))

    def check(self, problem: Landscape) -> None:
        if problem.size > MOST_GENES:
            raise InputError(
                f"a linkage tree of {problem.size} genes would need "
                f"{self.scratch_bytes(problem) / 1e9:,.0f} GB, and the limit is "
                f"{MOST_GENES} genes; use the algorithm 'ils'"
            )

    def scratch_bytes(self, problem: Landscape) -> int:
        return problem.size**2 * (16 if problem.gene_bits == 1 else 32)

    def _fos(self, matrix: Array, conditional: Array | bool, width: int, key: Array) -> FOS:
        matrices = (tiles.widened(matrix, len(matrix)),) * 2
        return self._from_classes(matrices, Twins.none(len(matrix)), conditional, width, key)[0]

    def _from_classes(
        self,
        matrices: tuple[Array, ...],
        twins: Twins,
        conditional: Array | bool,
        width: int,
        key: Array,
    ) -> tuple[FOS, tuple[Array, ...]]:
        """The tree uses up the first of two equal matrices, and the conditions the second."""
        tree, nodes, used_up = cluster(matrices[0], twins, key)
        fos, threshold = tree_family(tree, self.filtered, width), self.threshold
        if threshold is None:
            return fos, (used_up,)

        @loops.spread
        def condition(fos: FOS, matrix: Array) -> tuple[FOS, Array]:
            return conditioned(fos, tree, matrix, twins, nodes, threshold, width)

        fos, matrix = loops.when(jnp.bool_(conditional), condition, (fos, matrices[1]))
        return fos, (used_up, matrix)


@dataclasses.dataclass(frozen=True)
class LinkageTree(_Tree):
    """From the mutual information in the population."""

    normalised: bool

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        model, size = super().start(problem, levels, key), problem.size
        if problem.gene_bits > 1:
            return model
        matrix = jnp.zeros((tiles.room_for(size),) * 2, jnp.int32)
        matrices = (matrix,) * (1 if self.threshold is None else 2)
        return model._replace(counts=jnp.zeros((levels, size, size), jnp.int32), matrices=matrices)

    def update(
        self,
        model: Model,
        population: Population,
        level: Index,
        conditional: Array | bool,
        ledger: Ledger,
        key: Array,
    ) -> Update:
        """Count some more solutions, and once all are counted build the tree."""
        problem, key = population.problem, rng.fold(key, 1)
        total, most = population.size, len(population.pools.scores)
        # With no filter, or with plain MI, the subsets within a class of twins would count.
        measure = similarity.Measure(self.normalised, self.normalised and self.filtered)
        if problem.gene_bits > 1:
            matrix = similarity.of_population(population, self.normalised)
            fos = self._fos(matrix, conditional, problem.gene_bits, key)
            return model._replace(fos=fos), jnp.bool_(True), ledger
        if loops.in_lockstep():
            matrix, twins = similarity.from_columns(population.columns, total, most, measure)
            fos, _ = self._from_classes((matrix,) * 2, twins, conditional, 1, key)
            return model._replace(fos=fos), jnp.bool_(True), ledger

        def count_page(page: Array, counts: Array) -> Array:
            earlier = jnp.where(page > 0, load(counts, level), 0)
            return store(counts, level, earlier + similarity.pair_counts(population.columns(page)))

        def build(model: Model) -> Model:
            room, *spare = model.matrices
            matrix, twins = similarity.from_pair_counts(
                model.counts, level, population.columns(before), total, most, measure, room
            )
            copies = (tiles.copied(matrix, copy, problem.size, twins.count) for copy in spare)
            fos, matrices = self._from_classes((matrix, *copies), twins, conditional, 1, key)
            return model._replace(fos=fos, matrices=matrices)

        # The last page may still grow, so only those before it are counted for good.
        counted, before = load(model.counted, level), bits.page_count(total) - 1
        last = jnp.minimum(counted + _BLOCKS_COUNTED_PER_STEP, before)
        model = model._replace(
            counts=loops.for_range(counted, last, count_page, model.counts),
            counted=store(model.counted, level, last),
        )
        return loops.when(last == before, build, model), last == before, ledger


class GraphTree(_Tree):
    """From the known interaction graph, once."""

    is_learned: ClassVar[bool] = False

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        shared = similarity.from_shared_terms(problem.shared_terms())
        return Model(self._fos(shared, True, problem.gene_bits, key), jnp.zeros(levels, jnp.int32))

    def check(self, problem: Landscape) -> None:
        super().check(problem)
        if not problem.has_structure:
            raise InputError(
                f"linkage 'graph' needs an interaction graph, and {problem.name} is a black box"
            )


class EmpiricalTree(_Tree):
    """From DLED's checks around a random member, unless they have had half the evaluations."""

    def start(self, problem: Landscape, levels: int, key: Array) -> Model:
        model = super().start(problem, levels, key)
        return model._replace(dled=dled.DLED.empty(problem), spent=jnp.int64(0))

    def update(
        self,
        model: Model,
        population: Population,
        level: Index,
        conditional: Array | bool,
        ledger: Ledger,
        key: Array,
    ) -> Update:
        problem, pools = population.problem, population.pools
        member_key, value_key, tree_key = rng.split(key, 3)
        slot = pools.slot(population.pool, rng.below(member_key, population.size))
        member = load(pools.genomes, slot), load(pools.scores, slot)
        checks, after = loops.when(
            model.dled.done & (2 * model.spent <= ledger.evaluations),
            lambda checks: checks.around(problem, *member, value_key),
            model.dled,
        ).check_further(problem, ledger)
        fos = loops.when(
            checks.done,
            lambda _: self._fos(checks.similarity(), conditional, problem.gene_bits, tree_key),
            model.fos,
        )
        spent = model.spent + after.evaluations - ledger.evaluations
        return model._replace(fos=fos, dled=checks, spent=spent), checks.done, after

    def most_evaluations(self, problem: Landscape) -> int:
        return dled.ROWS_PER_CALL * problem.size
