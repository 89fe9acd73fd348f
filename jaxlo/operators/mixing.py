"""Gene-pool optimal mixing, its conditional form, and forced improvement: the paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.linkage.family import Family
from jaxlo.loops import load
from jaxlo.operators.donors import Donors, find_donor
from jaxlo.operators.pools import Individual
from jaxlo.problems.base import Problem


@dataclasses.dataclass(frozen=True)
class Mixing:
    conditional: bool = False
    exhaustive_donors: bool = True
    forced_improvement: bool = False
    random_order: bool = True


class _Offspring(NamedTuple):
    genome: Array  # uint64 [words]
    score: Array  # int64 []
    memory: Any  # the problem's notes on the genome
    changed: Array  # bool []
    ledger: Ledger


def optimal_mixing(
    problem: Problem,
    parent: Individual,
    donors: Donors,
    family: Family,
    ledger: Ledger,
    key: Array,
    settings: Mixing = Mixing(),
) -> tuple[Individual, Ledger]:
    """Improve one individual with the donors' genes, a subset at a time."""
    mixing_key, forcing_key = rng.split(key)
    is_elitist = ~bits.any_set(parent.genome ^ problem.pack(ledger.best_solution))

    def from_pool(genome: Array, subset: Array, given: Array | None, key: Array) -> Array:
        return find_donor(donors, genome, subset, given, settings.exhaustive_donors, key)

    memory = () if loops.in_lockstep() else problem.remember(parent.genome)
    child = _Offspring(parent.genome, parent.score, memory, jnp.bool_(False), ledger)
    child = _pass(problem, child, family, from_pool, is_elitist, False, settings, mixing_key)
    if settings.forced_improvement:
        # stalls > 1 + log10(size), in whole numbers
        digits = jnp.sum(donors.pools.size(donors.pool) >= 10 ** jnp.arange(10))
        child = loops.when(
            ~child.changed | (parent.stalls > digits),
            lambda child: _force_improvement(problem, child, family, settings, forcing_key),
            child,
        )
    stalls = jnp.where(child.score > parent.score, 0, parent.stalls + 1)
    return Individual(child.genome, child.score, stalls), child.ledger


def _force_improvement(
    problem: Problem, child: _Offspring, family: Family, settings: Mixing, key: Array
) -> _Offspring:
    """Take the first subset of the elitist that improves the child; failing that, all of it."""
    elitist = problem.pack(child.ledger.best_solution)

    def from_elitist(genome: Array, subset: Array, given: Array | None, key: Array) -> Array:
        if given is None:
            return elitist
        return jnp.where(bits.any_set((genome ^ elitist) & given), genome, elitist)

    child = child._replace(changed=jnp.bool_(False))
    child = _pass(problem, child, family, from_elitist, jnp.bool_(True), True, settings, key)
    return child._replace(
        genome=jnp.where(child.changed, child.genome, elitist),
        score=jnp.where(child.changed, child.score, child.ledger.kept_score),
    )


def _pass(
    problem: Problem,
    child: _Offspring,
    family: Family,
    donate: Callable[[Array, Array, Array | None, Array], Array],
    strict: Array,
    until_changed: bool,
    settings: Mixing,
    key: Array,
) -> _Offspring:
    """Go through the family once. `strict` rejects a candidate that is only as good."""

    def unfinished(loop: tuple[Array, Array, Array, _Offspring]) -> Array:
        done, _, _, child = loop
        going = (done < family.count) & child.ledger.running
        return going & ~child.changed if until_changed else going

    def try_subset(loop: tuple[Array, Array, Array, _Offspring]) -> Any:
        done, order, used, child = loop
        turn_key = rng.fold(key, done)
        if settings.random_order:
            slot, order = rng.draw(turn_key, order, done, family.count)
        else:
            slot = load(order, done)
        subset = load(family.masks, slot)
        given = load(family.conditions, slot) & used if settings.conditional else None
        changes = (donate(child.genome, subset, given, turn_key) ^ child.genome) & subset
        child = loops.when(
            bits.any_set(changes), lambda child: _try(problem, child, changes, strict), child
        )
        return done + 1, order, used | subset if settings.conditional else used, child

    start = (jnp.int32(0), family.order, jnp.zeros_like(child.genome), child)
    return loops.while_loop(unfinished, try_subset, start)[3]


def _try(problem: Problem, child: _Offspring, changes: Array, strict: Array) -> _Offspring:
    """Evaluate the child with these bits flipped, and keep them unless that is worse."""
    candidate = child.genome ^ changes
    if loops.in_lockstep():
        memory, score = (), problem.score(problem.unpack(candidate))
    else:
        memory, score = problem.rescore(child.memory, child.score, child.genome, candidate)

    def accept(child: _Offspring) -> _Offspring:
        ledger = loops.when(
            score > child.ledger.kept_score,
            lambda ledger: ledger.keep(problem.unpack(candidate), score),
            child.ledger,
        )
        return _Offspring(candidate, score, memory, jnp.bool_(True), ledger)

    acceptable = (score > child.score) | ((score == child.score) & ~strict)
    return loops.when(acceptable, accept, child._replace(ledger=child.ledger.count(score)))
