"""ILS-SLL (Przewozniczek et al. 2026, section 6.2): perturbation masks from a linkage tree.

An iteration climbs from a random solution, builds the tree from all such climbs so far, and then
perturbs the accepted solution with a random one of the tree's subsets.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.base import Capacity, check_counts
from jaxlo.algorithms.ils import IteratedSearch, State
from jaxlo.algorithms.modelling import Model, Modelling, Source
from jaxlo.operators.cohort import Individual
from jaxlo.operators.pools import Pools
from jaxlo.operators.walk import Kick, Sight, Turn
from jaxlo.problems.base import Problem

_TREE = Modelling("tree", normalised=False, filtered=False, threshold=None, tournament=False)


class Notes(NamedTuple):
    samples: Pools
    model: Model
    sampling: Array  # bool []: whether the present climb began at a random solution
    used: Array  # int32 []: subsets of this tree that have perturbed


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILSSLL(IteratedSearch):
    acceptance: str = "better"
    perturbations: int = 1  # in each iteration, with different subsets

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, perturbations=1)

    def check(self, problem: Problem, initial_count: int) -> None:
        _TREE.check(problem)

    def capacity(self, problem: Problem) -> Capacity:
        """Blocks of 64 samples."""
        return (max(2048 // problem.words, 16),)

    def full(self, state: State) -> Array:
        return (state.notes.samples.taken + 2 > len(state.notes.samples.columns))[None]

    def scratch_bytes(self, problem: Problem) -> int:
        return _TREE.scratch_bytes(problem)

    def begin(self, problem: Problem, state: State, capacity: Capacity) -> State:
        samples = Pools.empty(1, capacity[0], problem.words)
        model = _TREE.start(problem, 1, state.key)
        return state._replace(notes=Notes(samples, model, jnp.bool_(True), jnp.int32(0)))

    def pauses(self, notes: Notes) -> Array:
        return notes.sampling

    def step(self, problem: Problem, state: State) -> State:
        """One tree, or some climbing."""
        tasks = [lambda s: self._learn(problem, s), lambda s: IteratedSearch.step(self, problem, s)]
        has_sample = state.notes.sampling & state.walk.at_optimum
        return loops.one_of(jnp.where(has_sample, 0, 1), tasks, state)

    def kick(self, problem: Problem, notes: Notes, key: Array) -> Kick:
        """Give the genes of the next subset random values, or to start an iteration all genes."""
        family, width = notes.model.family, problem.gene_bits
        sampling = notes.used >= jnp.minimum(family.count, self.perturbations)
        slot, order = rng.draw(key, family.order, notes.used, family.count)
        every_gene = bits.pack_mask(jnp.ones(problem.size, bool), width)
        genes = bits.first_bits(
            jnp.where(sampling, every_gene, loops.load(family.masks, slot)), width
        )
        count, ends = bits.total(genes), loops.running_sum(bits.popcount(genes))
        # One gene of a subset changes for certain, so that no perturbation is empty.
        sure = jnp.where(sampling, -1, rng.below(rng.fold(key, problem.size), count))

        def turn(number: Array, _: Sight) -> Turn:
            word = jnp.sum(ends[:-1] <= number, dtype=jnp.int32)
            own = loops.load(genes, word)
            bit = bits.nth_set(own, number - loops.load(ends, word) + bits.popcount(own))
            gene = (word * bits.WORD + bit) >> (width.bit_length() - 1)
            choice_key, value_key = rng.split(rng.fold(key, gene))
            stays = rng.below(choice_key, loops.load(problem.alphabet, gene)) == 0
            return Turn(gene, value_key, stays & (number != sure))

        model = notes.model._replace(family=family._replace(order=order))
        notes = Notes(notes.samples, model, sampling, notes.used + 1)
        return Kick(count, turn, notes, at_once=problem.size, spares_waiting=False)

    def _learn(self, problem: Problem, state: State) -> State:
        sample = Individual(problem.pack(state.walk.tracker.solution), state.score, jnp.int32(0))
        samples = state.notes.samples.append(0, sample)
        source = Source(samples, jnp.int32(0), jnp.int32(0), jnp.bool_(False))
        model, _ = _TREE.learn(problem, state.notes.model, source, rng.fold(state.key, 2))
        return state._replace(notes=Notes(samples, model, jnp.bool_(False), jnp.int32(0)))
