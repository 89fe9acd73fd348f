"""GOM, CGOM and forced improvement: the GOMEA paper's Algorithm 1."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather, load, store
from jaxlo.core.parts import Part
from jaxlo.ledger import Ledger
from jaxlo.linkage.fos import FOS
from jaxlo.operators.trials import NEVER, Search, Trials, try_in_turn
from jaxlo.population.donors import SEARCHING, UNWANTED, Donors, DonorSearch
from jaxlo.population.individuals import Individual, Individuals
from jaxlo.problems.landscape import Landscape

_ORDER_KEY = 2**32  # the lower ones are the turns'
_OPERATOR_KEYS = 128  # of a turn; the lower ones choose the donors


class MixingOperator(Part):
    """Subclass it with `mix`, and pass an instance as `GOMEA(mixing=...)`."""

    @abstractmethod
    def mix(self, solution: Array, donor: Array, subset: Array, key: Array) -> Array:
        """[n]: what to try in place of the solution int32 [n], for a subset bool [n] of the FOS.

        GOM gives `where(subset, donor, solution)`. With no fit donor, it is the solution itself.
        """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mixing:
    conditional: bool = False
    exhaustive_donors: bool = True
    forced_improvement: bool = False
    random_order: bool = True
    strict_elitist: bool = True  # whether the best solution refuses changes that are only as good
    operator: MixingOperator | None = None


class _Agenda(NamedTuple):
    """The subsets of one pass, in their order."""

    subsets: Array  # uint64 [slots, words]
    given: Array | None  # uint64 [slots, words]: the conditioning genes that were mixed before
    count: Array  # int32 []  # type: ignore[assignment]

    def at(self, turn: Array) -> tuple[Array, Array | None]:
        return load(self.subsets, turn), None if self.given is None else load(self.given, turn)


def optimal_mixing(
    problem: Landscape,
    parents: Individuals,
    donors: Donors,
    family: FOS,
    ledger: Ledger,
    key: Array,
    settings: Mixing = Mixing(),
    *,
    elitist: Individual | None = None,
) -> tuple[Individuals, Ledger]:
    """Improve each individual of a group with the donors' genes, a subset at a time.

    The elitist is the ledger's best solution, unless one is given.
    """
    mixing_key, forcing_key = rng.split(key)
    elitist = elitist or Individual.kept_in(problem, ledger)
    is_elitist = ~bits.any_set(parents.genomes ^ elitist.genome[:, None]) & settings.strict_elitist
    # On the other bits all donors and all lanes agree, so no search need look at them.
    contested = bits.union(
        jnp.where(parents.present[None, :], donors.contested(parents.genomes), bits.NONE), axis=1
    )
    if operator := settings.operator:  # it may change any gene
        contested = jnp.full_like(contested, bits.ALL)
    agenda = _agenda(family, contested, settings, mixing_key)
    pool = DonorSearch(donors, settings.exhaustive_donors)

    def needs_donor(turn: Array, genomes: Array) -> Array:
        wanted = bits.any_set(donors.contested(genomes) & agenda.at(turn)[0][:, None])
        return jnp.where(parents.present & wanted, SEARCHING, UNWANTED).astype(jnp.int32)

    def look_for_donor(turn: Array, genomes: Array, visit: Array, slots: Array) -> Array:
        return pool.visit(genomes, *agenda.at(turn), rng.fold(mixing_key, turn), visit, slots)

    def donation(turn: Array, genomes: Array, latest: Array, slots: Array) -> Array:
        given, (subset, _) = pool.genomes_at(slots, genomes), agenda.at(turn)
        if operator is None:
            return (given ^ genomes) & subset[:, None]
        keys = rng.fold(rng.fold(mixing_key, turn), _OPERATOR_KEYS + jnp.arange(len(slots)))
        genes, others = problem.unpack(subset) != 0, problem.unpack(given.T).astype(jnp.int32)
        return parents._replace(genomes=genomes).varied(
            problem,
            operator.mix,
            lambda x, donor, k: operator.mix(x, donor, genes, k),
            others,
            keys,
        )

    search = Search(needs_donor, look_for_donor, pool.pages)
    trials = Trials(donation, agenda.count, len(family.order), is_elitist, search)
    offspring, latest, ledger = try_in_turn(problem, parents, trials, ledger)
    if settings.forced_improvement:
        # stalls > 1 + log10(size), in whole numbers
        digits = jnp.sum(donors.pools.size(donors.pool) >= 10 ** jnp.arange(10))
        forced = parents.present & ((latest == NEVER) | (parents.stalls > digits))
        offspring, ledger = _force_improvement(
            problem,
            offspring,
            forced,
            offspring.best_or(elitist),
            family,
            ledger,
            forcing_key,
            settings,
        )
    stalls = jnp.where(offspring.scores > parents.scores, 0, parents.stalls + 1)
    return offspring._replace(stalls=stalls), ledger


def _force_improvement(
    problem: Landscape,
    offspring: Individuals,
    forced: Array,
    elitist: Individual,
    fos: FOS,
    ledger: Ledger,
    key: Array,
    settings: Mixing,
) -> tuple[Individuals, Ledger]:
    """Each forced lane takes the first subset of the elitist that improves it, or else all."""
    differences = jnp.where(forced[None, :], offspring.genomes ^ elitist.genome[:, None], bits.NONE)
    agenda = _agenda(fos, bits.union(differences, axis=1), settings, key)

    def donation(turn: Array, genomes: Array, latest: Array, _: None) -> Array:
        (subset, given), takes = agenda.at(turn), latest == NEVER
        if given is not None:
            takes &= ~bits.any_set(differences & given[:, None])
        return jnp.where(takes[None, :], differences & subset[:, None], bits.NONE)

    trials = Trials(donation, agenda.count, len(fos.order), True)
    offspring, latest, ledger = try_in_turn(problem, offspring, trials, ledger)
    replacement = Individuals.of(elitist)._replace(present=forced & (latest == NEVER))
    return offspring.overlaid(replacement), ledger


def _agenda(fos: FOS, contested: Array, settings: Mixing, key: Array) -> _Agenda:
    """The FOS's subsets, cut to the contested bits. Those with none can change nothing."""
    count, order = jnp.where(bits.any_set(contested), fos.count, 0), fos.order
    if settings.random_order:
        order = rng.shuffled(rng.fold(key, _ORDER_KEY), order, count)
    if loops.in_lockstep():
        turns = jnp.arange(len(order), dtype=jnp.int32)
        subsets = gather(fos.masks, order) & contested[None, :]
        is_useful = (turns < count) & bits.any_set(subsets.T)
        places = loops.running_sum(is_useful)
        useful = loops.scatter(turns, jnp.where(is_useful, places - 1, -1), turns)
        given = None
        if settings.conditional:
            given = gather(gather(fos.conditions, order) & bits.earlier_union(subsets), useful)
        return _Agenda(gather(subsets, useful), given, places[-1])

    def add(turn: Array, loop: tuple[_Agenda, Array]) -> tuple[_Agenda, Array]:
        (subsets, given, count), used = loop
        subset = load(fos.masks, load(order, turn)) & contested
        if given is not None:
            given = store(given, count, load(fos.conditions, load(order, turn)) & used)
            used |= subset
        return _Agenda(store(subsets, count, subset), given, count + bits.any_set(subset)), used

    blank = jnp.zeros((len(order), len(contested)), jnp.uint64)
    empty = _Agenda(blank, blank if settings.conditional else None, jnp.int32(0))
    return loops.for_range(0, count, add, (empty, jnp.zeros_like(contested)))[0]
