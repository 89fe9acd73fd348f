"""First-improvement hill climbing on single genes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.problems.base import Problem, Tracker


class Choice(NamedTuple):
    value: Array  # int32 []
    score: Array  # int64 []
    ledger: Ledger


def best_value(
    problem: Problem, tracker: Tracker, score: Array, gene: Array, ledger: Ledger
) -> Choice:
    """Evaluate each other value of one gene. The present one is chosen unless another is better."""
    present = load(tracker.solution, gene).astype(jnp.int32)

    def consider(value: Array, best: Choice) -> Choice:
        probed = problem.probe(tracker, gene, value)
        chosen = jnp.where(probed > best.score, value, best.value)
        return Choice(chosen, jnp.maximum(probed, best.score), best.ledger.count(probed))

    if problem.binary:
        return consider(1 - present, Choice(present, score, ledger))
    alphabet = load(problem.alphabet, gene)
    return loops.while_loop(
        lambda loop: (loop[0] < alphabet) & loop[1].ledger.running,
        lambda loop: (loop[0] + 1, consider((present + loop[0]) % alphabet, loop[1])),
        (jnp.int32(1), Choice(present, score, ledger)),
    )[1]


def other_value(problem: Problem, solution: Array, gene: Array, key: Array) -> Array:
    """int32 []: a random value that the gene does not have, if it has a choice."""
    present = load(solution, gene).astype(jnp.int32)
    if problem.binary:
        return 1 - present
    alphabet = load(problem.alphabet, gene)
    return (present + 1 + rng.below(key, alphabet - 1)) % alphabet


def climb_once(
    problem: Problem, tracker: Tracker, score: Array, ledger: Ledger, key: Array
) -> tuple[Tracker, Array, Ledger]:
    """One pass over the genes in random order, keeping strict improvements: the paper's SIHC."""
    Loop = tuple[Array, Array, Tracker, Array, Ledger]

    def try_gene(loop: Loop) -> Loop:
        done, genes, tracker, score, ledger = loop
        gene, genes = rng.draw(rng.fold(key, done), genes, done, problem.size)
        best = best_value(problem, tracker, score, gene, ledger)
        tracker = loops.when(
            best.score > score, lambda tracker: problem.assign(tracker, gene, best.value), tracker
        )
        return done + 1, genes, tracker, best.score, best.ledger

    start = (jnp.int32(0), jnp.arange(problem.size, dtype=jnp.int32), tracker, score, ledger)
    _, _, tracker, score, ledger = loops.while_loop(
        lambda loop: (loop[0] < problem.size) & loop[4].running, try_gene, start
    )
    return tracker, score, ledger.keep(tracker.solution, score)
