"""Optimal mixing of many subsets at once (after Bouter and Bosman 2022).

Subsets of one colour share no subfunction, so one pass over the subfunctions tells what each of
them would gain. The sequential work is a pass for each colour, however large the problem is.
"""

import jax.numpy as jnp
from jax import Array

from jaxlo import loops
from jaxlo.ledger import Ledger
from jaxlo.linkage.colouring import Subsets
from jaxlo.loops import gather
from jaxlo.problems.base import Problem
from jaxlo.xla import read_now


def parallel_mixing(
    problem: Problem, solution: Array, score: Array, offer: Array, subsets: Subsets, ledger: Ledger
) -> tuple[Array, Array, Ledger]:
    """Take each subset of `offer` that is no worse. Gives the solution uint8 [n] and its score.

    The offer may differ from the solution in subsets of one colour only. Each subset in which it
    does is an evaluation, and the result is entered as the last of them.
    """
    zeros = jnp.zeros(problem.size, jnp.int64)
    changes = loops.add_at(zeros, subsets.owners, (offer != solution).astype(jnp.int64))
    wanted, left = jnp.sum(changes > 0), ledger.budget - ledger.evaluations

    def within_budget(asked: Array) -> Array:
        def count(subset: Array, counted: tuple[Array, Array]) -> tuple[Array, Array]:
            is_asked = loops.load(counted[0], subset) & (counted[1] < left)
            return loops.store(counted[0], subset, is_asked), counted[1] + is_asked

        return loops.for_range(0, problem.size, count, (asked, jnp.int64(0)))[0]

    asked = loops.when(wanted > left, within_budget, changes > 0)
    offer = read_now(lambda: jnp.where(gather(asked, subsets.owners), offer, solution))
    gains = loops.add_at(zeros, subsets.owners, problem.gains_by_gene(solution, offer))
    child = read_now(lambda: jnp.where(gather(gains, subsets.owners) >= 0, offer, solution))
    score += jnp.sum(jnp.maximum(gains, 0) >> 1)
    ledger = ledger._replace(evaluations=ledger.evaluations + jnp.minimum(wanted, left))
    return child, score, ledger.note(score, child).keep(child, score)
