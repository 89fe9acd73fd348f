"""GOM, CGOM and forced improvement: the GOMEA paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.ledger import Ledger
from jaxlo.linkage.family import Family
from jaxlo.loops import load
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.donors import Donors, find_donors
from jaxlo.problems.base import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mixing:
    conditional: bool = False
    exhaustive_donors: bool = True
    forced_improvement: bool = False
    random_order: bool = True
    strict_elitist: bool = True  # whether the best solution refuses changes that are only as good


class _Offspring(NamedTuple):
    cohort: Cohort
    changed: Array  # bool [lanes]
    ledger: Ledger


# (offspring, subset, conditioning genes, key) -> offspring
_Attempt = Callable[[_Offspring, Array, Array | None, Array], _Offspring]


def optimal_mixing(
    problem: Problem,
    parents: Cohort,
    donors: Donors,
    family: Family,
    ledger: Ledger,
    key: Array,
    settings: Mixing = Mixing(),
) -> tuple[Cohort, Ledger]:
    """Improve each individual of a cohort with the donors' genes, a subset at a time."""
    mixing_key, forcing_key = rng.split(key)
    is_elitist = ~bits.any_set(parents.genomes ^ problem.pack(ledger.best_solution)[:, None])
    is_elitist &= settings.strict_elitist
    # On the other bits all donors and all lanes agree, so no search need look at them.
    contested = bits.union(
        jnp.where(parents.present[None, :], donors.contested(parents.genomes), bits.NONE), axis=1
    )

    def attempt(
        offspring: _Offspring, subset: Array, given: Array | None, key: Array
    ) -> _Offspring:
        genomes = offspring.cohort.genomes
        wanted = parents.present & bits.any_set(donors.contested(genomes) & subset[:, None])
        given = None if given is None else given & contested
        found = find_donors(
            donors, genomes, wanted, subset & contested, given, settings.exhaustive_donors, key
        )
        return _try(problem, offspring, (found ^ genomes) & subset[:, None], is_elitist)

    offspring = _Offspring(parents.remembering(problem), jnp.zeros_like(parents.present), ledger)
    offspring = _pass(offspring, family, contested, attempt, settings, mixing_key)
    if settings.forced_improvement:
        # stalls > 1 + log10(size), in whole numbers
        digits = jnp.sum(donors.pools.size(donors.pool) >= 10 ** jnp.arange(10))
        forced = parents.present & (~offspring.changed | (parents.stalls > digits))
        offspring = _force_improvement(
            problem, offspring._replace(changed=~forced), family, settings, forcing_key
        )
    cohort = offspring.cohort
    stalls = jnp.where(cohort.scores > parents.scores, 0, parents.stalls + 1)
    return cohort._replace(stalls=stalls, memory=()), offspring.ledger


def _force_improvement(
    problem: Problem, offspring: _Offspring, family: Family, settings: Mixing, key: Array
) -> _Offspring:
    """Each unchanged lane takes the first subset of the elitist that improves it, or else all."""
    elitist = problem.pack(offspring.ledger.best_solution)[:, None]
    best = offspring.ledger.kept_score

    def differences(offspring: _Offspring) -> Array:
        return jnp.where(offspring.changed[None, :], bits.NONE, offspring.cohort.genomes ^ elitist)

    def attempt(
        offspring: _Offspring, subset: Array, given: Array | None, key: Array
    ) -> _Offspring:
        changes = differences(offspring)
        if given is not None:
            changes = jnp.where(bits.any_set(changes & given[:, None])[None, :], bits.NONE, changes)
        return _try(problem, offspring, changes & subset[:, None], True)

    contested = bits.union(differences(offspring), axis=1)
    family = family._replace(count=jnp.where(bits.any_set(contested), family.count, 0))
    cohort, changed, ledger = _pass(offspring, family, contested, attempt, settings, key)
    cohort = cohort._replace(
        genomes=jnp.where(changed[None, :], cohort.genomes, elitist),
        scores=jnp.where(changed, cohort.scores, best),
    )
    return _Offspring(cohort, changed, ledger)


def _pass(
    offspring: _Offspring,
    family: Family,
    contested: Array,
    attempt: _Attempt,
    settings: Mixing,
    key: Array,
) -> _Offspring:
    """Go through the family once. A subset with no contested bit can change nothing."""
    Loop = tuple[Array, Array, _Offspring]

    def take_subset(turn: Array, loop: Loop) -> Loop:
        order, used, offspring = loop
        turn_key = rng.fold(key, turn)
        if settings.random_order:
            slot, order = rng.draw(turn_key, order, turn, family.count)
        else:
            slot = load(order, turn)
        subset = load(family.masks, slot)
        given = load(family.conditions, slot) & used if settings.conditional else None
        offspring = loops.when(
            bits.any_set(subset & contested),
            lambda o: attempt(o, subset, given, turn_key),
            offspring,
        )
        return order, used | subset if settings.conditional else used, offspring

    start = (family.order, jnp.zeros_like(contested), offspring)
    return loops.for_range(
        0, family.count, take_subset, start, proceed=lambda loop: loop[2].ledger.running
    )[2]


def _try(
    problem: Problem, offspring: _Offspring, changes: Array, strict: Array | bool
) -> _Offspring:
    def evaluate(offspring: _Offspring) -> _Offspring:
        cohort, accepted, ledger = offspring.cohort.try_changes(
            problem, changes, strict, offspring.ledger
        )
        return _Offspring(cohort, offspring.changed | accepted, ledger)

    return loops.when(bits.any_set(changes.reshape(-1)), evaluate, offspring)
