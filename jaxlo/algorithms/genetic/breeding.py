"""How the hybrid GA makes children: elitism, tournaments, crossover or else mutation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather, load, store
from jaxlo.ledger import Ledger
from jaxlo.linkage.bayesian import Network
from jaxlo.operators.partition import bayesian_crossover, partition_crossover
from jaxlo.operators.variation import Crossing, Masked, mutated, two_point_masks, uniform_masks
from jaxlo.population.individuals import Individuals
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNSCORED

_UNIFORM, _TWO_POINT = Masked(uniform_masks), Masked(two_point_masks)
# A partition crossover, a blind one, or each for half of the children.
CROSSOVERS: dict[str, tuple[str | None, Crossing | None]] = {
    "uniform": (None, _UNIFORM),
    "two-point": (None, _TWO_POINT),
    "px": ("px", None),
    "bpx": ("bpx", None),
    "bpx+uniform": ("bpx", _UNIFORM),
    "bpx+two-point": ("bpx", _TWO_POINT),
}
LANES = 16
_TOURNAMENT = 3


class Members(NamedTuple):
    """Padded to whole groups, with scores below all others."""

    genomes: Array  # uint64 [places, words]
    scores: Array  # int64 [places]

    @classmethod
    def empty(cls, size: int, words: int) -> "Members":
        places = size + -size % LANES
        return cls(jnp.zeros((places, words), jnp.uint64), jnp.full(places, UNSCORED, jnp.int64))

    def members(self, places: Array, present: Array) -> Individuals:
        genomes, scores = loops.computed(
            lambda: (gather(self.genomes, places).T, gather(self.scores, places))
        )
        return Individuals(genomes, scores, jnp.zeros_like(places), present)

    def with_group(self, first: Array, group: Individuals) -> "Members":
        scores = jnp.where(group.present, group.scores, UNSCORED)
        return Members(
            loops.store_rows(self.genomes, first, group.genomes.T),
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
    differing: Array  # crossovers of parents that differ


@dataclasses.dataclass(frozen=True)
class Breeding:
    partition: str | None
    blind: Crossing | None
    rate: float
    partial_evaluation: bool
    size: int

    def children(
        self,
        problem: Landscape,
        parents: Members,
        network: Network,
        first: Array,
        ledger: Ledger,
        key: Array,
    ) -> tuple[Individuals, Tally, Ledger]:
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
        are_blind = (keys[4] & 1) == 1
        if not (self.partition and self.blind):
            are_blind = jnp.full(LANES, not self.partition)
        differences, components = mothers.genomes ^ fathers.genomes, jnp.int64(0)
        if self.blind:
            changes = self.blind.changes(problem, mothers, fathers.genomes, keys[5])
            genomes ^= jnp.where((crossed & are_blind)[None, :], changes, bits.NONE)
        if self.partition:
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
            jnp.sum(crossed & bits.any_set(differences)),
        )
        children = mothers._replace(genomes=genomes, scores=scores)
        return children, tally, ledger.count_lanes(problem, genomes, scores, asked)

    def _select(self, parents: Members, keys: Array) -> Array:
        """int32 [lanes]: the winners of tournaments."""
        winners = rng.below(keys, self.size)
        for turn in range(1, _TOURNAMENT):
            rivals = rng.below(rng.fold(keys, turn), self.size)
            wins = gather(parents.scores, rivals) > gather(parents.scores, winners)
            winners = jnp.where(wins, rivals, winners)
        return winners

    def _partition(
        self,
        problem: Landscape,
        network: Network,
        mothers: Individuals,
        fathers: Individuals,
        wanted: Array,
        genomes: Array,
        ledger: Ledger,
    ) -> tuple[Array, Array, Ledger]:
        """PX or BPX in the lanes `wanted`. Also gives the sum of their numbers of components."""
        Loop = tuple[Array, Array, Ledger]

        @loops.spread
        def cross(lane: Array, rows: Array, components: Array, ledger: Ledger) -> Loop:
            mother, father = mothers.individual(lane), fathers.individual(lane)
            if self.partition == "px":
                first, second = map(problem.solution_of, (mother.genome, father.genome))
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
