"""Directed empirical linkage: g -> h when flipping g changes the sign of h's flip effect.

Strongly connected components are blocks, and the edges between them give their order. An edge is
found by flipping a whole group of genes and halving it, which takes about 2 log2 n evaluations.
The flips of a group stay in place meanwhile, so an edge may be one of a nearby solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger
from jaxlo.problems.landscape import Landscape

_NONE, _HALF, _ALL = range(3)
# How many of the causes so far are flipped beforehand, and how many suspects form the group. The
# first test finds a lone cause for certain, the second a trap, and halves find causes that cancel.
_TESTS = np.array(
    [
        (_NONE, _ALL),
        (_ALL, _ALL),
        (_NONE, _HALF),
        (_HALF, _HALF),
        (_NONE, _HALF),
        (_NONE, _ALL),
        (_NONE, _HALF),
        (_NONE, _HALF),
    ]
)


class DirectedLinkage(NamedTuple):
    graph: Array  # bool [n, n]: whether g -> h

    def blocks(self) -> Array:
        """int32 [n]: each gene's strongly connected component. No edge leads to a lower number."""
        size = len(self.graph)

        def pass_through(gene: Array, reach: Array) -> Array:
            return reach | (load(reach.T, gene)[:, None] & load(reach, gene)[None, :])

        reach = loops.for_range(0, size, pass_through, self.graph | jnp.eye(size, dtype=bool))
        leaders = jnp.argmax(reach & reach.T, axis=0)
        ranks = jnp.sum(reach, axis=0) * size + leaders  # a later block has more ancestors
        is_earlier = (ranks[:, None] < ranks[None, :]) & (leaders == jnp.arange(size))[:, None]
        return jnp.sum(is_earlier, axis=0, dtype=jnp.int32)


class _Inquiry(NamedTuple):
    found: Array  # uint64 [words]
    misses: Array  # int32 []: group tests since the latest find
    key: Array  # uint64 []
    ledger: Ledger


def directed_linkage(
    problem: Landscape, solution: Array, key: Array, ledger: Ledger | None = None, patience: int = 8
) -> tuple[DirectedLinkage, Ledger]:
    """The edges around a binary solution uint8 [n]. Call it under `jax.enable_x64()`.

    A gene's search for its causes ends after `patience` groups in a row that hold none.
    """
    if not problem.binary:
        raise InputError(f"directed linkage needs binary genes, and {problem.name} has others")
    ledger = Ledger.open(problem) if ledger is None else ledger
    genome, everyone = problem.pack(jnp.asarray(solution)), all_genes(problem)

    @loops.spread
    def inquire(gene: Array, causes: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        own = bits.only(gene, problem.words)
        inquiry = loops.while_loop(
            lambda inquiry: (inquiry.misses < patience) & inquiry.ledger.running,
            lambda inquiry: _test_group(problem, genome, gene, everyone, inquiry),
            _Inquiry(own, jnp.int32(0), rng.fold(rng.as_key(key), gene), ledger),
        )
        return store(causes, gene, inquiry.found ^ own), inquiry.ledger

    rows = jnp.zeros((problem.size, problem.words), jnp.uint64)
    causes, ledger = loops.for_range(0, problem.size, inquire, (rows, ledger))
    return DirectedLinkage(problem.unpack(causes).T != 0), ledger


def ancestors(
    problem: Landscape,
    genome: Array,
    genes: Array,
    suspects: Array,
    most: Array,
    ledger: Ledger,
    key: Array,
) -> tuple[Array, Ledger]:
    """uint64 [words]: some genes, and those among the suspects that have a path to them.

    That is their block, unless an earlier one is suspect too. The search ends past `most` genes.
    """

    def unfinished(inquiry: _Inquiry) -> Array:
        size = bits.total(inquiry.found)
        return (size <= most) & (inquiry.misses < _patience(size)) & inquiry.ledger.running

    def extend(inquiry: _Inquiry) -> _Inquiry:
        affected = rng.member(inquiry.key, inquiry.found)
        return _test_group(problem, genome, affected, suspects, inquiry)

    start = _Inquiry(genes, jnp.int32(0), key, ledger)
    inquiry = loops.while_loop(unfinished, extend, start)
    return inquiry.found, inquiry.ledger


def longest_inquiry(problem: Landscape, most: int) -> int:
    """The most evaluations that `ancestors` makes."""
    return (most + 1) * (4 * int(_patience(most)) + 2 * _most_halvings(problem))


def all_genes(problem: Landscape) -> Array:
    """uint64 [words], for binary genes."""
    return bits.lowest_bits(problem.size - bits.WORD * jnp.arange(problem.words, dtype=jnp.int32))


def _patience(size: Array | int) -> Array | int:
    return size + 7 + 8 * (size > 1)


def _most_halvings(problem: Landscape) -> int:
    return 2 * problem.size.bit_length() + 8


class _Halving(NamedTuple):
    context: Array  # uint64 [words]: a genome with the first sign
    group: Array  # uint64 [words]: flipping these too changes it
    sign: Array  # int32 []
    ledger: Ledger


def _test_group(
    problem: Landscape, genome: Array, gene: Array, suspects: Array, inquiry: _Inquiry
) -> _Inquiry:
    """Look for one more cause of `gene`."""
    key, context_key, group_key, halving_key = rng.split(inquiry.key, 4)
    own = bits.only(gene, problem.words)
    known, group = inquiry.found & ~own, suspects & ~inquiry.found
    known_share, group_share = load(_TESTS, inquiry.misses % len(_TESTS))
    flipped = load(
        jnp.stack([jnp.zeros_like(known), rng.half(context_key, known), known]), known_share
    )
    group = jnp.where(group_share == _HALF, rng.half(group_key, group), group)

    def sign_at(context: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        @loops.spread
        def measure(side: Array, scores: Array, ledger: Ledger) -> tuple[Array, Ledger]:
            score, ledger = ledger.evaluate(problem, jnp.where(side == 1, context ^ own, context))
            return store(scores, side, score), ledger

        (before, after), ledger = loops.for_range(0, 2, measure, (jnp.zeros(2, jnp.int64), ledger))
        return (after > before).astype(jnp.int32) - (after < before), ledger

    def halve(turn: Array, halving: _Halving) -> _Halving:
        """Turn 0 takes the first sign, and turn 1 tries the whole group."""
        part = jnp.where(
            turn > 1, rng.half(rng.fold(halving_key, turn), halving.group), halving.group
        )
        part = jnp.where(turn == 0, bits.NONE, part)

        def try_part(halving: _Halving) -> _Halving:
            sign, ledger = sign_at(halving.context ^ part, halving.ledger)
            changes = (turn > 0) & (sign != halving.sign)
            return _Halving(
                jnp.where(changes, halving.context, halving.context ^ part),
                jnp.where(changes, part, halving.group ^ part),
                jnp.where(turn == 0, sign, halving.sign),
                ledger,
            )

        is_proper = bits.any_set(part) & bits.any_set(part ^ halving.group)
        return loops.when((turn < 2) | is_proper, try_part, halving)

    @loops.spread
    def unfinished(turn: Array, halving: _Halving) -> Array:
        is_open = bits.total(halving.group) > (turn > 1)
        return is_open & (turn < _most_halvings(problem)) & halving.ledger.running

    start = _Halving(genome ^ flipped, group, jnp.int32(0), inquiry.ledger)
    _, halving = loops.while_loop(
        unfinished, loops.spread(lambda i, h: (i + 1, halve(i, h))), (jnp.int32(0), start)
    )
    is_found = (bits.total(halving.group) == 1) & halving.ledger.running
    return _Inquiry(
        inquiry.found | jnp.where(is_found, halving.group, bits.NONE),
        jnp.where(is_found, 0, inquiry.misses + 1),
        key,
        halving.ledger,
    )
