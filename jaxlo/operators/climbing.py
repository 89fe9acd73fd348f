"""Hill climbers that go through the genes in random order and keep each strict improvement."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.operators.cohort import Cohort
from jaxlo.problems.base import Problem, Tracker
from jaxlo.problems.units import UNSCORED
from jaxlo.xla import read_now

_TRIES_PER_CALL = 4096


class Climb(NamedTuple):
    """How far a cohort has climbed."""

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


class _Trial(NamedTuple):
    cohort: Any  # a Cohort, or for a lone climber a _Tracked
    improved: Array  # bool [lanes]
    latest: Array  # int32 [lanes]
    ledger: Ledger


class _Tracked(NamedTuple):
    """A cohort of one lane, whose flips cost least with the problem's own deltas."""

    tracker: Tracker
    score: Array  # int64 []

    def try_flip(
        self, problem: Problem, gene: Array, wanted: Array, ledger: Ledger
    ) -> tuple["_Tracked", Array, Ledger]:
        value = 1 - load(self.tracker.solution, gene)
        probed, asked = problem.probe(self.tracker, gene, value), wanted[0]

        def flip(moved: tuple[_Tracked, Ledger]) -> tuple[_Tracked, Ledger]:
            tracker = problem.assign(moved[0].tracker, gene, value)
            return _Tracked(tracker, probed), moved[1].note(probed, tracker.solution)

        accepted = asked & (probed > self.score)
        ledger = loops.select(asked, ledger.tally(probed), ledger)
        tracked, ledger = loops.when(accepted, flip, (self, ledger))
        return tracked, accepted[None], ledger


def climb_further(
    problem: Problem,
    cohort: Cohort,
    climb: Climb,
    ledger: Ledger,
    key: Array,
    exhaustive: bool = False,
    *,
    until: str | None = None,
) -> tuple[Cohort, Climb, Ledger]:
    """Try some more genes: of one pass (SIHC), or if `exhaustive` of passes until none helps (EHC).

    Or climb `until` the "first" improvement, or until "settled": that is EHC, but a gene is not
    tried again before some other has improved. Call it with the same key until the climb `is_new`
    again. Up to 4096 binary genes, one call makes one pass.
    """
    genes = rng.permutation(rng.fold(key, climb.passes), problem.size)
    last = jnp.minimum(climb.position + _genes_per_call(problem), problem.size)
    latest = Climb.new(len(climb.resting)).latest if climb.latest is None else climb.latest
    assert latest is not None
    is_lone = len(cohort.scores) == 1 and problem.binary and problem.has_deltas
    if until == "settled":
        earlier = loops.when(
            climb.passes > 0,
            lambda _: rng.inverse(rng.permutation(rng.fold(key, climb.passes - 1), problem.size)),
            jnp.full(problem.size, -1, jnp.int32),
        )

    def wanted(gene: Array, trial: _Trial) -> Array:
        """bool [lanes]."""
        climbing = cohort.present & ~climb.resting
        if until == "settled":
            return climbing & (trial.improved | (load(earlier, gene) < latest[0]))
        return climbing & ~trial.improved if until == "first" else climbing

    def try_gene(position: Array, trial: _Trial) -> _Trial:
        gene = load(genes, position)
        lanes = wanted(gene, trial)

        def try_flips(flips: Array, trial: _Trial) -> _Trial:
            if is_lone:
                tried, accepted, ledger = trial.cohort.try_flip(problem, gene, lanes, trial.ledger)
            else:
                flips = jnp.where(lanes, flips, bits.NONE)
                changes = bits.at_gene(flips, gene, problem.words, problem.gene_bits)
                tried, accepted, ledger = trial.cohort.try_changes(
                    problem, changes, True, trial.ledger
                )
            at = jnp.where(accepted, position, trial.latest) if until == "settled" else trial.latest
            return _Trial(tried, trial.improved | accepted, at, ledger)

        if problem.binary:
            return try_flips(jnp.uint64(1), trial)
        alphabet = load(problem.alphabet, gene)
        original = bits.field(trial.cohort.genomes, gene, problem.gene_bits)

        def try_value(offset: Array, trial: _Trial) -> _Trial:
            value = (original + offset.astype(jnp.uint64)) % alphabet.astype(jnp.uint64)
            return try_flips(
                value ^ bits.field(trial.cohort.genomes, gene, problem.gene_bits), trial
            )

        return loops.for_range(1, alphabet, try_value, trial, _running)

    def unfinished(trial: _Trial) -> Array:
        return _running(trial) & ~jnp.all(trial.improved) if until == "first" else _running(trial)

    climber: Any = cohort.remembering(problem)
    if is_lone:
        solution = read_now(problem.unpack, cohort.genomes[:, 0])
        climber = _Tracked(problem.track(solution), cohort.scores[0])
    start = _Trial(climber, climb.improved, latest[1], ledger)
    trial = loops.for_range(climb.position, last, try_gene, start, unfinished)
    if is_lone:
        solution, score = trial.cohort.tracker.solution, trial.cohort.score
        trial = trial._replace(
            cohort=cohort._replace(genomes=problem.pack(solution)[:, None], scores=score[None]),
            ledger=trial.ledger.keep(solution, jnp.where(cohort.present[0], score, UNSCORED)),
        )
    after_pass = Climb.new(len(trial.improved))
    if exhaustive or until == "settled":
        again = after_pass._replace(
            passes=climb.passes + 1, resting=~trial.improved, latest=jnp.stack([trial.latest] * 2)
        )
        after_pass = loops.select(jnp.any(trial.improved), again, after_pass)
    within_pass = climb._replace(
        position=last, improved=trial.improved, latest=jnp.stack([latest[0], trial.latest])
    )
    following = loops.select(last == problem.size, after_pass, within_pass)
    if climb.latest is None:
        following = following._replace(latest=None)
    return trial.cohort._replace(memory=()), following, trial.ledger


def _running(trial: _Trial) -> Array:
    return trial.ledger.running


def longest_climb(problem: Problem) -> int:
    """The most evaluations that one call makes in one lane."""
    return _genes_per_call(problem) * (problem.largest_alphabet - 1)


def _genes_per_call(problem: Problem) -> int:
    return min(problem.size, _TRIES_PER_CALL // (problem.largest_alphabet - 1))
