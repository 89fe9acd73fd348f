"""Hill climbers that go through the genes in random order and keep each strict improvement."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlo.core import bits, loops, rng
from jaxlo.core.errors import whole_number
from jaxlo.core.loops import load
from jaxlo.core.parts import Part
from jaxlo.ledger import Ledger
from jaxlo.operators.trials import NEVER, Trials, try_in_turn
from jaxlo.population.individuals import Individuals
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.units import UNSCORED

_TRIES_PER_CALL = 4096
_HORIZON = 16  # a climb from a random solution takes about every third change


class Climb(NamedTuple):
    """How far a group has climbed."""

    passes: Array  # int32 []: finished
    position: Array  # int32 []: genes done in this pass
    resting: Array  # bool [lanes]: a whole pass has not helped
    improved: Array  # bool [lanes]: in this pass
    # int32 [2, lanes]: the position of the latest improvement in the pass before, and in this one
    latest: Array | None = None

    @classmethod
    def new(cls, lanes: int) -> "Climb":
        none = jnp.zeros(lanes, bool)
        return cls(jnp.int32(0), jnp.int32(0), none, none, jnp.zeros((2, lanes), jnp.int32))

    @property
    def is_new(self) -> Array:
        """bool []: true before a climb, and again once it is over."""
        return (self.passes == 0) & (self.position == 0)


class Climbing(Part):
    """A hill climber as an algorithm drives it. This one stays where it is."""

    def further(
        self, problem: Landscape, group: Individuals, climb: Climb, ledger: Ledger, key: Array
    ) -> tuple[Individuals, Climb, Ledger]:
        """Call it with the same key until the climb `is_new` again."""
        return group, climb, ledger

    def longest(self, problem: Landscape) -> int:
        """The most evaluations that one call makes in one lane."""
        return longest_climb(problem)

    def ends_in_one_call(self, problem: Landscape) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class _GeneByGene(Climbing):
    exhaustive: bool = False
    until: str | None = None

    def further(
        self, problem: Landscape, group: Individuals, climb: Climb, ledger: Ledger, key: Array
    ) -> tuple[Individuals, Climb, Ledger]:
        return climb_further(problem, group, climb, ledger, key, self.exhaustive, until=self.until)

    def ends_in_one_call(self, problem: Landscape) -> bool:
        return not (self.exhaustive or self.until) and _genes_per_call(problem) == problem.size


CLIMBERS = {
    "none": Climbing(),
    "single": _GeneByGene(),
    "exhaustive": _GeneByGene(exhaustive=True),
    "optimum": _GeneByGene(until="settled"),
    "first": _GeneByGene(until="first"),
}


class Climber(Climbing):
    """Subclass it with `move`, and pass an instance as `GOMEA(climber=)` or `GA(local_search=)`.

    A pass makes each move once, in random order, and keeps those that improve.
    """

    exhaustive = False  # whether passes are repeated until one has not helped

    @abstractmethod
    def move(self, solution: Array, number: Array, key: Array) -> Array:
        """[n]: the neighbour of a solution int32 [n] that has this number."""

    def moves(self, genes: int) -> int:
        """How many there are."""
        return genes

    def further(
        self, problem: Landscape, group: Individuals, climb: Climb, ledger: Ledger, key: Array
    ) -> tuple[Individuals, Climb, Ledger]:
        moves, most, lanes = self._moves(problem), self.longest(problem), len(group.scores)
        order_key, move_key = rng.split(rng.fold(key, climb.passes))
        places = jnp.minimum(climb.position + jnp.arange(most, dtype=jnp.int32), moves - 1)
        numbers = rng.permuted(jnp.full(most, order_key), places, jnp.int32(moves))

        def change(turn: Array, genomes: Array, *_: object) -> Array:
            number = load(numbers, turn)
            keys = rng.fold(rng.fold(move_key, number), jnp.arange(lanes))
            climbers = group._replace(genomes=genomes, present=group.present & ~climb.resting)
            return climbers.varied(problem, self.move, lambda x, k: self.move(x, number, k), keys)

        last = jnp.minimum(climb.position + most, moves)
        trials = Trials(change, last - climb.position, most, True, horizon=_HORIZON)
        climbed, changed_at, ledger = try_in_turn(problem, group, trials, ledger)
        improved, new = climb.improved | (changed_at != NEVER), Climb.new(lanes)
        again = new._replace(passes=climb.passes + 1, resting=~improved)
        after_pass = loops.select(self.exhaustive & jnp.any(improved), again, new)
        within_pass = climb._replace(position=last, improved=improved)
        return climbed, loops.select(last == moves, after_pass, within_pass), ledger

    def longest(self, problem: Landscape) -> int:
        return min(self._moves(problem), _TRIES_PER_CALL)

    def ends_in_one_call(self, problem: Landscape) -> bool:
        return not self.exhaustive and self._moves(problem) <= _TRIES_PER_CALL

    def _moves(self, problem: Landscape) -> int:
        return whole_number(f"{type(self).__name__}.moves", self.moves(problem.size), 1, 2**30)


def climb_further(
    problem: Landscape,
    cohort: Individuals,
    climb: Climb,
    ledger: Ledger,
    key: Array,
    exhaustive: bool = False,
    *,
    until: str | None = None,
) -> tuple[Individuals, Climb, Ledger]:
    """Try some more genes: of one pass (SIHC), or if `exhaustive` of passes until none helps (EHC).

    Or climb `until` the "first" improvement, or until "settled": that is EHC, but a gene is not
    tried again before some other has improved. Call it with the same key until the climb `is_new`
    again. Up to 4096 binary genes, one call makes one pass.
    """
    genes = rng.permutation(rng.fold(key, climb.passes), problem.size)
    last = jnp.minimum(climb.position + _genes_per_call(problem), problem.size)
    latest = Climb.new(len(climb.resting)).latest if climb.latest is None else climb.latest
    assert latest is not None
    others = problem.largest_alphabet - 1  # a gene has a turn for each of its other values
    if until == "settled":
        earlier = loops.when(
            climb.passes > 0,
            lambda _: rng.inverse(rng.permutation(rng.fold(key, climb.passes - 1), problem.size)),
            jnp.full(problem.size, -1, jnp.int32),
        )

    def position_of(turn: Array) -> Array:
        return climb.position + lax.div(turn, jnp.int32(others))

    def trial_at(turn: Array, changed_at: Array) -> tuple[Array, Array]:
        """The turn's gene, and bool [lanes]: which lanes try it."""
        gene, wanted = load(genes, position_of(turn)), cohort.present & ~climb.resting
        improved = climb.improved | (changed_at != NEVER)
        if until == "settled":
            wanted &= improved | (load(earlier, gene) < latest[0])
        if until == "first":
            wanted &= ~improved | ((changed_at != NEVER) & (changed_at >= turn - turn % others))
        return gene, wanted

    def change(turn: Array, genomes: Array, changed_at: Array, _: None) -> Array:
        (gene, wanted), width = trial_at(turn, changed_at), problem.gene_bits
        flips = jnp.uint64(1)
        if not problem.binary:
            alphabet, offset = load(problem.alphabet, gene), 1 + lax.rem(turn, jnp.int32(others))
            value = bits.field(cohort.genomes, gene, width).astype(jnp.int32) + offset
            value = jnp.where(value >= alphabet, value - alphabet, value)
            flips = value.astype(jnp.uint64) ^ bits.field(genomes, gene, width)
            wanted &= offset < alphabet
        return bits.at_gene(jnp.where(wanted, flips, bits.NONE), gene, problem.words, width)

    turns, is_lone = (last - climb.position) * others, len(cohort.scores) == 1
    if is_lone and problem.binary and problem.has_deltas and not loops.in_lockstep():
        cohort, changed_at, ledger = _flip_alone(problem, cohort, trial_at, turns, ledger)
    else:
        trials = Trials(change, turns, longest_climb(problem), True, horizon=_HORIZON)
        cohort, changed_at, ledger = try_in_turn(problem, cohort, trials, ledger)
    improved = climb.improved | (changed_at != NEVER)
    now = jnp.where(changed_at == NEVER, latest[1], position_of(changed_at))
    after_pass = Climb.new(len(improved))
    if exhaustive or until == "settled":
        again = Climb(
            climb.passes + 1, jnp.int32(0), ~improved, after_pass.improved, jnp.stack([now] * 2)
        )
        after_pass = loops.select(jnp.any(improved), again, after_pass)
    within_pass = climb._replace(
        position=last, improved=improved, latest=jnp.stack([latest[0], now])
    )
    following = loops.select(last == problem.size, after_pass, within_pass)
    return cohort, following._replace(latest=None) if climb.latest is None else following, ledger


class _Lone(NamedTuple):
    tracker: Tracker
    score: Array  # int64 []
    changed_at: Array  # int32 [1]
    ledger: Ledger


def _flip_alone(
    problem: Landscape,
    group: Individuals,
    trial_at: Callable[[Array, Array], tuple[Array, Array]],
    turns: Array,
    ledger: Ledger,
) -> tuple[Individuals, Array, Ledger]:
    """`try_in_turn` for one lane, whose flips cost least with the problem's own deltas."""

    def try_flip(turn: Array, lone: _Lone) -> _Lone:
        gene, (asked,) = trial_at(turn, lone.changed_at)
        value = 1 - load(lone.tracker.solution, gene)
        probed = problem.probe(lone.tracker, gene, value)

        def flip(lone: _Lone) -> _Lone:
            tracker = problem.assign(lone.tracker, gene, value)
            return _Lone(tracker, probed, turn[None], lone.ledger.note(probed, tracker.solution))

        lone = lone._replace(ledger=loops.select(asked, lone.ledger.tally(probed), lone.ledger))
        return loops.when(asked & (probed > lone.score), flip, lone)

    tracker = problem.track(problem.solution_of(group.genomes[:, 0]))
    start = _Lone(tracker, group.scores[0], jnp.full(1, NEVER, jnp.int32), ledger)
    lone = loops.for_range(0, turns, try_flip, start, lambda lone: lone.ledger.running)
    solution = lone.tracker.solution
    return (
        group._replace(genomes=problem.pack(solution)[:, None], scores=lone.score[None]),
        lone.changed_at,
        lone.ledger.keep(solution, jnp.where(group.present[0], lone.score, UNSCORED)),
    )


def longest_climb(problem: Landscape) -> int:
    """The most evaluations that one call makes in one lane."""
    return _genes_per_call(problem) * (problem.largest_alphabet - 1)


def _genes_per_call(problem: Landscape) -> int:
    return min(problem.size, _TRIES_PER_CALL // (problem.largest_alphabet - 1))
