"""ILS-SLL (Przewozniczek et al. 2026, section 6.2): perturbation masks from a linkage tree.

An iteration climbs from a random solution, builds the tree from all such climbs so far, and then
perturbs the accepted solution with a random one of the tree's subsets.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.local.ils import IteratedSearch, State
from jaxlo.algorithms.settings import check_counts
from jaxlo.core import bits, loops, rng
from jaxlo.linkage.models import LinkageTree, Model
from jaxlo.operators.walk import Kick, Sight, Turn
from jaxlo.population.individuals import Individual
from jaxlo.population.pools import Pools
from jaxlo.population.selection import Population
from jaxlo.problems.landscape import Landscape

_TREE = LinkageTree(filtered=False, threshold=None, normalised=False)


class Samples(NamedTuple):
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

    def check(self, problem: Landscape, initial_count: int) -> None:
        _TREE.check(problem)

    def capacity(self, problem: Landscape) -> Capacity:
        """Blocks of 64 samples."""
        return (max(2048 // problem.words, 16),)

    def full(self, state: State) -> Array:
        return (state.memory.samples.taken + 2 > len(state.memory.samples.columns))[None]

    def scratch_bytes(self, problem: Landscape) -> int:
        return _TREE.scratch_bytes(problem)

    def begin(self, problem: Landscape, state: State, capacity: Capacity) -> State:
        samples = Pools.empty(1, capacity[0], problem.words)
        model = _TREE.start(problem, 1, state.key)
        return state._replace(memory=Samples(samples, model, jnp.bool_(True), jnp.int32(0)))

    def pauses(self, memory: Samples) -> Array:
        return memory.sampling

    def step(self, problem: Landscape, state: State) -> State:
        """One tree, or some climbing."""
        tasks = [lambda s: self._learn(problem, s), lambda s: IteratedSearch.step(self, problem, s)]
        has_sample = state.memory.sampling & state.walk.at_optimum
        return loops.one_of(jnp.where(has_sample, 0, 1), tasks, state)

    def kick(self, problem: Landscape, memory: Samples, key: Array) -> Kick:
        """Give the genes of the next subset random values, or to start an iteration all genes."""
        fos, width = memory.model.fos, problem.gene_bits
        sampling = memory.used >= jnp.minimum(fos.count, self.perturbations)
        slot, order = rng.draw(key, fos.order, memory.used, fos.count)
        every_gene = bits.pack_mask(jnp.ones(problem.size, bool), width)
        genes = bits.first_bits(jnp.where(sampling, every_gene, loops.load(fos.masks, slot)), width)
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

        model = memory.model._replace(fos=fos._replace(order=order))
        memory = Samples(memory.samples, model, sampling, memory.used + 1)
        return Kick(count, turn, memory, at_once=problem.size, spares_waiting=False)

    def _learn(self, problem: Landscape, state: State) -> State:
        sample = Individual(problem.pack(state.walk.tracker.solution), state.score, jnp.int32(0))
        samples = state.memory.samples.append(0, sample)
        population, key = Population(problem, samples, 0), rng.fold(state.key, 2)
        model, *_ = _TREE.update(state.memory.model, population, 0, False, state.ledger, key)
        return state._replace(memory=Samples(samples, model, jnp.bool_(False), jnp.int32(0)))
