"""A black box's own terms, learned from the solutions at which a polynomial mispredicts it.

Around a reference solution, every function of binary genes is one sum of products of flips. If no
flip can be left out of a mispredicted set, that set is a missing product, and the error is its
coefficient. Groups of flips are left out at once, so a new neighbour costs about log2 n tries.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import load
from jaxlo.ledger import Ledger
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.polynomial import MOST_MEMBERS, Polynomial

_FINEST_BITS = 47  # a real value is held to this many bits of the reference's
_LARGEST = 2.0**60


class Reference(NamedTuple):
    """The solution at which the polynomial is 0, and what it counts in."""

    genome: Array  # uint64 [words]
    score: Array  # int64 []
    units: Array  # float64 []: in one unit of the problem's magnitudes

    @classmethod
    def at(cls, problem: Landscape, genome: Array, score: Array) -> "Reference":
        if not problem.rounding:
            return cls(genome, score, jnp.float64(1))
        size = abs(problem.magnitude(score))
        precision = max(problem.rounding / 16, 2.0**-_FINEST_BITS)
        return cls(genome, score, 1 / (precision * jnp.where(size > 0, size, 2.0**10)))

    def value(self, problem: Landscape, score: Array) -> tuple[Array, Array]:
        """int64 []: a score in the polynomial's units. Also whether it is a number that fits."""
        value = problem.gain(self.score, score) * self.units
        fits = abs(value) < _LARGEST
        return jnp.where(fits, jnp.round(value), 0).astype(jnp.int64), fits


def tolerance(problem: Landscape, value: Array) -> Array:
    """int64 []: how far rounding may take a prediction from a value."""
    return (
        (1 + (abs(value) >> _FINEST_BITS))
        * int(16 + problem.size**1.5 / 2)
        * (problem.rounding > 0)
    )


class Finding(NamedTuple):
    flips: Array  # uint64 [words]
    error: Array  # int64 []: the polynomial's, at these flips; 0 if it was right
    is_sound: Array  # bool []: false if a value did not fit, or the term is too long


class _Pruning(NamedTuple):
    finding: Finding
    needed: Array  # uint64 [words]: flips without which the error vanished
    near: Array  # uint64 [words]: their neighbours
    suspects: Array  # uint64 [words]: a group that holds a needed flip; or none
    is_checking: Array  # bool []: whether this is the second pass, of one flip at a time
    ledger: Ledger


def missing_term(
    problem: Landscape,
    model: Polynomial,
    reference: Reference,
    flips: Array,
    newest: Array,
    is_whole: Array,
    ledger: Ledger,
    key: Array,
) -> tuple[Finding, Ledger]:
    """Evaluate the reference with `flips` uint64 [words], and if the model is wrong, find out why.

    `newest` is the gene among them that the term most likely has, or -1. The model must be right
    on each single flip of the others. With `is_whole`, it is right on all subsets of the flips.
    """

    def try_without(turn: Array, pruning: _Pruning) -> _Pruning:
        finding = pruning.finding
        cut = jnp.where(turn == 0, bits.NONE, _next_cut(pruning, rng.fold(key, turn)))
        score, ledger = pruning.ledger.evaluate(problem, reference.genome ^ finding.flips ^ cut)
        value, fits = reference.value(problem, score)
        error = value - model.value(finding.flips ^ cut)
        is_wrong = abs(error) > tolerance(problem, value)
        finding = Finding(
            jnp.where(is_wrong, finding.flips ^ cut, finding.flips),
            jnp.where(is_wrong, error, finding.error),
            fits,
        )
        suspects = jnp.where(is_wrong, pruning.suspects & ~cut, cut)
        return _concluded(
            model, pruning._replace(finding=finding, suspects=suspects, ledger=ledger)
        )

    def unfinished(pruning: _Pruning) -> Array:
        is_open = (pruning.finding.error != 0) & bits.any_set(
            pruning.finding.flips & ~pruning.needed
        )
        return is_open & pruning.finding.is_sound & (bits.total(pruning.needed) <= MOST_MEMBERS)

    none = jnp.zeros_like(flips)
    start = _Pruning(
        Finding(flips, jnp.int64(0), jnp.bool_(True)),
        jnp.where(is_whole, flips, bits.only(newest, problem.words)),
        jnp.where(newest < 0, none, load(model.neighbours, newest)),
        none,
        is_whole,
        ledger,
    )
    _, pruning = loops.while_loop(
        loops.spread(lambda i, p: (i == 0) | (unfinished(p) & (i < longest_search(problem)))),
        loops.spread(lambda i, p: (i + 1, try_without(i, p))),
        (jnp.int32(0), start),
    )
    finding = pruning.finding
    is_sound = finding.is_sound & ((finding.error == 0) | model.has_room_for(finding.flips))
    return finding._replace(is_sound=is_sound), pruning.ledger


def longest_search(problem: Landscape) -> int:
    """The most evaluations of `missing_term`."""
    return MOST_MEMBERS * (2 * problem.size.bit_length() + 8)


def _next_cut(pruning: _Pruning, key: Array) -> Array:
    """Half of the suspects; or else the flips far from the needed ones, and then all the others."""
    open_ = pruning.finding.flips & ~pruning.needed
    far, suspects = open_ & ~pruning.near, pruning.suspects
    half = rng.half(key, suspects)
    is_proper = bits.any_set(half) & bits.any_set(half ^ suspects)
    is_halving = bits.any_set(suspects)
    single = bits.only(rng.member(key, jnp.where(is_halving, suspects, open_)), len(open_))
    group = jnp.where(is_halving, half, jnp.where(bits.any_set(far), far, open_))
    return jnp.where(pruning.is_checking | (is_halving & ~is_proper), single, group)


def _concluded(model: Polynomial, pruning: _Pruning) -> _Pruning:
    """A lone suspect is needed. Errors that cancel can feign that, so a long term is checked."""

    def convict(pruning: _Pruning) -> _Pruning:
        gene = bits.pick(pruning.suspects, jnp.int32(0))
        return pruning._replace(
            needed=pruning.needed | pruning.suspects,
            near=pruning.near | load(model.neighbours, gene),
            suspects=jnp.zeros_like(pruning.suspects),
        )

    pruning = loops.when(bits.total(pruning.suspects) == 1, convict, pruning)
    flips = pruning.finding.flips
    checks = ~pruning.is_checking & ~bits.any_set(flips & ~pruning.needed) & (bits.total(flips) > 2)
    return pruning._replace(
        needed=jnp.where(checks, bits.NONE, pruning.needed),
        is_checking=pruning.is_checking | checks,
    )
