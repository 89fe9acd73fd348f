"""How the hybrid GA makes children: elitism, tournaments, crossover or else mutation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.linkage.bayesian import Network
from jaxlo.loops import gather, load, store
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.partition import bayesian_crossover, partition_crossover
from jaxlo.operators.variation import mutated, two_point_masks, uniform_masks
from jaxlo.problems.base import Problem
from jaxlo.problems.units import UNSCORED
from jaxlo.xla import read_now

CROSSOVERS = ("uniform", "two-point", "px", "bpx", "bpx+uniform", "bpx+two-point")
LANES = 16
_BLIND = {"uniform": uniform_masks, "two-point": two_point_masks}
_TOURNAMENT = 3


class Population(NamedTuple):
    """Padded to whole cohorts, with scores below all others."""

    genomes: Array  # uint64 [places, words]
    scores: Array  # int64 [places]

    @classmethod
    def empty(cls, size: int, words: int) -> "Population":
        places = size + -size % LANES
        return cls(jnp.zeros((places, words), jnp.uint64), jnp.full(places, UNSCORED, jnp.int64))

    def members(self, places: Array, present: Array) -> Cohort:
        genomes, scores = read_now(
            lambda: (gather(self.genomes, places).T, gather(self.scores, places))
        )
        return Cohort(genomes, scores, jnp.zeros_like(places), present)

    def with_cohort(self, first: Array, cohort: Cohort) -> "Population":
        scores = jnp.where(cohort.present, cohort.scores, UNSCORED)
        return Population(
            loops.store_rows(self.genomes, first, cohort.genomes.T),
            loops.store_rows(self.scores, first, scores),
        )

    def best(self) -> Array:
        """int32 []: the first place with the highest score."""
        return jnp.argmax(self.scores).astype(jnp.int32)

    def ranks(self) -> Array:
        """int32 [places]: 0 for the best."""
        places = jnp.arange(len(self.scores), dtype=jnp.int32)

        def count_below(place: Array, ranks: Array) -> Array:
            score = load(self.scores, place)
            return ranks + ((score > self.scores) | ((score == self.scores) & (place < places)))

        return loops.for_range(0, len(places), count_below, jnp.zeros_like(places))


class Tally(NamedTuple):
    """Each int64 []."""

    crossovers: Array
    better_than_parents: Array
    better_than_best: Array
    components: Array


@dataclasses.dataclass(frozen=True)
class Breeding:
    crossover: str
    rate: float
    partial_evaluation: bool
    size: int

    def children(
        self,
        problem: Problem,
        parents: Population,
        network: Network,
        first: Array,
        ledger: Ledger,
        key: Array,
    ) -> tuple[Cohort, Tally, Ledger]:
        """The next population from place `first` on. Place 0 is the best parent's."""
        lanes = jnp.arange(LANES, dtype=jnp.int32)
        keys = rng.split(rng.fold(key, lanes), 6)
        present, is_elite = first + lanes < self.size, first + lanes == 0
        elite = loops.when(first == 0, lambda _: parents.best(), jnp.int32(0))
        mothers = parents.members(
            jnp.where(is_elite, elite, self._select(parents, keys[0])), present
        )
        fathers = parents.members(self._select(parents, keys[1]), present)
        crossed = present & ~is_elite & (rng.below(keys[2], 2**30) < int(self.rate * 2**30))

        best = ledger.best_score
        genomes = jnp.where(
            (present & ~is_elite & ~crossed)[None, :],
            mutated(problem, mothers.genomes, keys[3]),
            mothers.genomes,
        )
        kinds = self.crossover.split("+")
        are_blind = (keys[4] & 1) == 1 if len(kinds) == 2 else jnp.full(LANES, kinds[0] in _BLIND)
        differences, components = mothers.genomes ^ fathers.genomes, jnp.int64(0)
        if kinds[-1] in _BLIND:
            swaps = differences & _BLIND[kinds[-1]](problem, keys[5])
            genomes ^= jnp.where((crossed & are_blind)[None, :], swaps, bits.NONE)
        if kinds[0] not in _BLIND:
            wanted = crossed & ~are_blind & bits.any_set(differences)
            genomes, components, ledger = self._partition(
                problem, network, mothers, fathers, wanted, genomes, ledger
            )

        # A child that is one of its parents needs no evaluation.
        like_father = crossed & ~bits.any_set(genomes ^ fathers.genomes)
        known = mothers.overlaid(fathers._replace(present=like_father))
        asked = ledger.afford(present & bits.any_set(genomes ^ known.genomes)) & ledger.running
        fresh = loops.when(
            jnp.any(asked),
            lambda _: problem.rescore(known.scores, known.genomes, genomes, asked),
            known.scores,
        )
        scores = jnp.where(asked, fresh, known.scores)
        earlier = jnp.where(
            (lanes[:, None] < lanes[None, :]) & asked[:, None], scores[:, None], best
        )
        tally = Tally(
            jnp.sum(crossed),
            jnp.sum(crossed & (scores > jnp.maximum(mothers.scores, fathers.scores))),
            jnp.sum(crossed & (scores > jnp.max(earlier, axis=0))),
            components,
        )
        children = mothers._replace(genomes=genomes, scores=scores)
        return children, tally, ledger.count_lanes(problem, genomes, scores, asked)

    def _select(self, parents: Population, keys: Array) -> Array:
        """int32 [lanes]: the winners of tournaments."""
        winners = rng.below(keys, self.size)
        for turn in range(1, _TOURNAMENT):
            rivals = rng.below(rng.fold(keys, turn), self.size)
            wins = gather(parents.scores, rivals) > gather(parents.scores, winners)
            winners = jnp.where(wins, rivals, winners)
        return winners

    def _partition(
        self,
        problem: Problem,
        network: Network,
        mothers: Cohort,
        fathers: Cohort,
        wanted: Array,
        genomes: Array,
        ledger: Ledger,
    ) -> tuple[Array, Array, Ledger]:
        """PX or BPX in the lanes `wanted`. Also gives the sum of their numbers of components."""
        Loop = tuple[Array, Array, Ledger]

        def cross(lane: Array, loop: Loop) -> Loop:
            rows, components, ledger = loop
            mother, father = mothers.individual(lane), fathers.individual(lane)
            if self.crossover == "px":
                first, second = read_now(
                    lambda: (problem.unpack(mother.genome), problem.unpack(father.genome))
                )
                tracker, count = partition_crossover(problem, problem.track(first), second)
                child = problem.pack(tracker.solution)
            else:
                child, count, ledger = bayesian_crossover(
                    problem, network, mother, father, ledger, self.partial_evaluation
                )
            return store(rows, lane, child), components + count, ledger

        start = (genomes.T, jnp.int64(0), ledger)
        rows, components, ledger = bits.for_each_set(bits.lane_bits(wanted)[None], cross, start)
        return rows.T, components, ledger
