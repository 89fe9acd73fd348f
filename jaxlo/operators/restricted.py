"""DSMGA-II's restricted mixing and back mixing, which change a pool's members in place."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.bits import WORD
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger, is_running
from jaxlo.linkage.two_edge import Growth, Links
from jaxlo.population.individuals import Individual, Individuals
from jaxlo.population.pools import Pools
from jaxlo.population.pyramid import digest
from jaxlo.problems.landscape import Landscape

LANES = 16


class Members(NamedTuple):
    pools: Pools
    digests: Array  # uint64 [64 blocks]: of each slot's genome

    def append(self, pool: Array, individual: Individual) -> "Members":
        pools = self.pools.append(pool, individual)
        slot = pools.slot(pool, pools.size(pool) - 1)
        return Members(pools, store(self.digests, slot, digest(individual.genome)))

    def changed(self, pool: Array, first: Array, old: Individuals, new: Individuals) -> "Members":
        """With the members from `first` on, which were `old`, replaced."""
        slot = self.pools.slot(pool, first)
        digests = loops.store_rows(self.digests, slot, digest(new.genomes.T))
        return Members(self.pools.replace(slot, old, new), digests)

    def holds(self, pool: Array, genome: Array) -> Array:
        """bool []. Two genomes pass for equal by chance once in 2^64 times."""
        wanted = digest(genome)

        def search(page: Array, _: Array) -> Array:
            digests, present = self._page(self.digests, pool, page)
            return jnp.any((digests == wanted) & present)

        return loops.for_range(0, self._pages(pool), search, jnp.bool_(False), lambda found: ~found)

    def summary(self, problem: Landscape, pool: Array) -> tuple[Array, Array]:
        """The sum of the scores' magnitudes, and whether all are equal."""
        scores = self.pools.scores

        @loops.spread
        def add(member: Array, total: Array, are_equal: Array) -> tuple[Array, Array]:
            score = load(scores, self.pools.slot(pool, member))
            return total + problem.magnitude(score), are_equal & (score == first)

        first = load(scores, self.pools.slot(pool, jnp.int32(0)))
        return loops.for_range(0, self.pools.size(pool), add, (jnp.float64(0), jnp.bool_(True)))

    def _pages(self, pool: Array) -> Array:
        return bits.page_count(self.pools.size(pool))

    def _page(self, array: Array, pool: Array, page: Array) -> tuple[Array, Array]:
        present = page * WORD + jnp.arange(WORD, dtype=jnp.int32) < self.pools.size(pool)
        return load(array.reshape(-1, WORD), load(self.pools.pages, pool, page)), present


class Offer(NamedTuple):
    """A pattern that back mixing takes round the population."""

    mask: Array  # uint64 [words]
    pattern: Array  # uint64 [words]
    group: Array  # int32 []: the next to be asked
    left: Array  # int32 []: groups
    strict: Array  # bool []: whether someone has improved, after which equal is not enough

    @classmethod
    def none(cls, words: int) -> "Offer":
        empty = jnp.zeros(words, jnp.uint64)
        return cls(empty, empty, jnp.int32(0), jnp.int32(0), jnp.bool_(False))


class _Mask(NamedTuple):
    growth: Growth
    supply: Array  # uint64 [blocks]: by page, the members with the receiver's complement on it


class _Trial(NamedTuple):
    going: Array  # bool []
    length: Array  # int32 []: genes in the mask so far
    flips: Array  # uint64 [words]
    two_edge: _Mask
    plain: _Mask
    result: Individuals
    ledger: Ledger


def restricted_mixing(
    problem: Landscape,
    members: Members,
    pool: Array,
    member: Array,
    links: Links,
    ledger: Ledger,
    key: Array,
) -> tuple[Members, Offer, Ledger]:
    """Flip ever longer prefixes of a mask in one member, and keep the first that is no worse.

    The masks grow only as far as they are tried, which is seldom more than a few genes.
    """
    pools, size = members.pools, members.pools.size(pool)
    receiver = pools.members(pool, member, 1).remembering(problem)
    genome = receiver.genomes[:, 0]
    solution = problem.solution_of(genome)
    gene_key, salt_key, group_key = rng.split(key, 3)
    salt = rng.below(salt_key, 2**16)

    def narrowed(mask: _Mask, length: Array) -> tuple[_Mask, Array]:
        """The supply of the mask with its latest gene, and whether there is any."""
        gene = mask.growth.gene
        own = -bits.field(genome, gene)

        @loops.spread
        def narrow(page: Array, supply: Array, supplied: Array) -> tuple[Array, Array]:
            before = jnp.where(
                length == 0, bits.lowest_bits(size - page * WORD), load(supply, page)
            )
            after = before & (load(pools.columns, load(pools.pages, pool, page), gene) ^ own)
            return store(supply, page, after), supplied | (after != 0)

        supply, supplied = loops.for_range(
            0, bits.page_count(size), narrow, (mask.supply, jnp.bool_(False))
        )
        return mask._replace(supply=supply), supplied

    @loops.spread
    def grow(two_edge: _Mask, plain: _Mask) -> tuple[_Mask, _Mask]:
        first, second = two_edge.growth, plain.growth
        return (
            two_edge._replace(
                growth=first.grown(links, links.two_edge(first.gene, solution), salt)
            ),
            plain._replace(growth=second.grown(links, links.plain(second.gene), salt)),
        )

    def lengthen(trial: _Trial) -> _Trial:
        two_edge, supplied = narrowed(trial.two_edge, trial.length)
        plain, plainly_supplied = narrowed(trial.plain, trial.length)
        flips = trial.flips | bits.one_gene_each(two_edge.growth.gene[None], problem.words)[:, 0]
        is_new = loops.when(
            supplied & plainly_supplied,
            lambda _: ~members.holds(pool, genome ^ flips),
            jnp.bool_(False),
        )
        result, accepted, ledger = loops.when(
            is_new,
            loops.spread(
                lambda _, __, own: receiver.try_changes(problem, flips[:, None], False, own)
            ),
            (trial.result, jnp.zeros(1, bool), trial.ledger),
        )
        going = is_new & ~accepted[0] & ledger.running & (trial.length + 1 < problem.size)
        two_edge, plain = loops.when(going, grow, (two_edge, plain))
        return _Trial(going, trial.length + 1, flips, two_edge, plain, result, ledger)

    mask = _Mask(
        Growth.start(links, rng.below(gene_key, problem.size), salt),
        jnp.zeros(len(pools.columns), jnp.uint64),
    )
    start = _Trial(
        ledger.running, jnp.int32(0), jnp.zeros_like(genome), mask, mask, receiver, ledger
    )
    trial = loops.while_loop(lambda trial: trial.going, lengthen, start)
    pattern, groups = trial.result.genomes[:, 0], (size + LANES - 1) // LANES
    taken = bits.any_set(pattern ^ genome)
    offer = Offer(
        trial.flips, pattern, rng.below(group_key, groups), groups * taken, jnp.bool_(False)
    )
    members = loops.when(taken, lambda m: m.changed(pool, member, receiver, trial.result), members)
    return members, offer, trial.ledger


def back_mixing(
    problem: Landscape, members: Members, pool: Array, offer: Offer, ledger: Ledger, most: int
) -> tuple[Members, Offer, Ledger]:
    """Offer the pattern to at most this many groups. Call it until none is `left`."""
    Loop = tuple[Members, Offer, Ledger]
    lanes = jnp.arange(LANES, dtype=jnp.int32)

    @loops.spread
    def offer_to_group(_: Array, members: Members, offer: Offer, ledger: Ledger) -> Loop:
        first = offer.group * LANES
        old = loops.computed(lambda: members.pools.members(pool, first, LANES))
        changes = (old.genomes ^ offer.pattern[:, None]) & offer.mask[:, None]
        changes = jnp.where(old.present[None, :], changes, bits.NONE)

        def try_pattern(tried: tuple[Members, Array, Ledger]) -> tuple[Members, Array, Ledger]:
            members, strict, ledger = tried
            new, accepted, ledger = old.remembering(problem).try_changes(
                problem, changes, strict, ledger
            )
            improved = new.scores > old.scores
            accepted &= improved | (lanes < bits.lowest_set(bits.lane_bits(improved)))
            new = old.overlaid(new._replace(present=accepted))
            members = loops.when(
                jnp.any(accepted), lambda m: m.changed(pool, first, old, new), members
            )
            return members, strict | jnp.any(improved), ledger

        following = jnp.where(first + LANES < members.pools.size(pool), offer.group + 1, 0)
        members, strict, ledger = loops.when(
            bits.any_set(changes.reshape(-1)), try_pattern, (members, offer.strict, ledger)
        )
        return members, offer._replace(group=following, left=offer.left - 1, strict=strict), ledger

    count = jnp.minimum(offer.left, most)
    return loops.for_range(0, count, offer_to_group, (members, offer, ledger), is_running)
