"""The paper's hill climbers: one pass over the genes (SIHC), or passes until none helps (EHC)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.operators.cohort import Cohort
from jaxlo.problems.base import Problem

_TRIES_PER_CALL = 4096


class Climb(NamedTuple):
    """How far a cohort has climbed."""

    passes: Array  # int32 []: finished
    position: Array  # int32 []: genes done in this pass
    resting: Array  # bool [lanes]: a whole pass has not helped
    improved: Array  # bool [lanes]: in this pass

    @classmethod
    def new(cls, lanes: int) -> "Climb":
        return cls(jnp.int32(0), jnp.int32(0), jnp.zeros(lanes, bool), jnp.zeros(lanes, bool))

    @property
    def is_new(self) -> Array:
        """bool []: true before a climb, and again once it is over."""
        return (self.passes == 0) & (self.position == 0)


def climb_further(
    problem: Problem,
    cohort: Cohort,
    climb: Climb,
    ledger: Ledger,
    key: Array,
    exhaustive: bool = False,
) -> tuple[Cohort, Climb, Ledger]:
    """Try some more genes in random order, keeping strict improvements.

    Call it with the same key until the climb `is_new` again. Up to 4096 binary genes, one call
    makes one pass.
    """
    genes = rng.permutation(rng.fold(key, climb.passes), problem.size)
    last = jnp.minimum(climb.position + _genes_per_call(problem), problem.size)
    climbing = cohort.present & ~climb.resting
    Trial = tuple[Cohort, Array, Ledger]

    def try_flips(gene: Array, flips: Array, trial: Trial) -> Trial:
        changes = bits.at_gene(
            jnp.where(climbing, flips, bits.NONE), gene, problem.words, problem.gene_bits
        )
        cohort, accepted, ledger = trial[0].try_changes(problem, changes, True, trial[2])
        return cohort, trial[1] | accepted, ledger

    def try_gene(position: Array, trial: Trial) -> Trial:
        gene = load(genes, position)
        if problem.binary:
            return try_flips(gene, jnp.uint64(1), trial)
        alphabet = load(problem.alphabet, gene)
        original = bits.field(trial[0].genomes, gene, problem.gene_bits)

        def try_value(offset: Array, trial: Trial) -> Trial:
            value = (original + offset.astype(jnp.uint64)) % alphabet.astype(jnp.uint64)
            return try_flips(
                gene, value ^ bits.field(trial[0].genomes, gene, problem.gene_bits), trial
            )

        return loops.for_range(
            1, alphabet, try_value, trial, proceed=lambda trial: trial[2].running
        )

    cohort, improved, ledger = loops.for_range(
        climb.position,
        last,
        try_gene,
        (cohort.remembering(problem), climb.improved, ledger),
        proceed=lambda trial: trial[2].running,
    )
    fresh = Climb.new(len(improved))
    again = fresh._replace(passes=climb.passes + 1, resting=~improved)
    after_pass = loops.select(jnp.any(improved), again, fresh) if exhaustive else fresh
    within_pass = climb._replace(position=last, improved=improved)
    return (
        cohort._replace(memory=()),
        loops.select(last == problem.size, after_pass, within_pass),
        ledger,
    )


def longest_climb(problem: Problem) -> int:
    """The most evaluations that one call makes in one lane."""
    return _genes_per_call(problem) * (problem.largest_alphabet - 1)


def _genes_per_call(problem: Problem) -> int:
    return min(problem.size, _TRIES_PER_CALL // (problem.largest_alphabet - 1))
