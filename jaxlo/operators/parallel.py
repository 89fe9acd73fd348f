"""Optimal mixing of many subsets at once (after Bouter and Bosman 2022).

Subsets of one colour share no subfunction, so one pass over the subfunctions tells what each of
them would gain. The sequential work is a pass for each colour, however large the problem is.
Where the score is no sum of subfunctions, the subsets are scored in turn.
"""

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import gather
from jaxlo.ledger import Ledger
from jaxlo.linkage.colouring import Subsets
from jaxlo.problems.landscape import Landscape


def parallel_mixing(
    problem: Landscape,
    solution: Array,
    score: Array,
    offer: Array,
    subsets: Subsets,
    ledger: Ledger,
) -> tuple[Array, Array, Ledger]:
    """Take each subset of `offer` that is no worse. Gives the solution uint8 [n] and its score.

    The offer may differ from the solution in subsets of one colour only. Each subset in which it
    does is an evaluation, and the result is entered as the last of them. Solutions and offers
    [k, n] with scores [k] are mixed side by side, and the best result is entered.
    """
    if solution.ndim == 1:
        children, scores, ledger = parallel_mixing(
            problem, solution[None], jnp.asarray(score)[None], offer[None], subsets, ledger
        )
        return children[0], scores[0], ledger
    owners, left = subsets.owners, ledger.last - ledger.evaluations

    def changed(solution: Array, offer: Array) -> Array:
        zeros = jnp.zeros(problem.size, jnp.int32)
        return loops.add_at(zeros, owners, (offer != solution).astype(jnp.int32)) > 0

    def within_budget(offer: Array) -> Array:
        is_afforded = _first_of(asked.reshape(-1), left).reshape(asked.shape)
        return jnp.where(gather(is_afforded.T, owners).T, offer, solution)

    def at_once(solution: Array, score: Array, offer: Array) -> tuple[Array, Array]:
        zeros = jnp.zeros(problem.size, jnp.int64)
        gains = loops.add_at(zeros, owners, problem.gains_by_gene(solution, offer))
        child = loops.computed(lambda: jnp.where(gather(gains, owners) >= 0, offer, solution))
        return child, score + jnp.sum(jnp.maximum(gains, 0) >> 1)

    def in_turn(solution: Array, score: Array, offer: Array) -> tuple[Array, Array]:
        is_asked = changed(solution, offer)

        def visit(owner: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            def try_subset(old: tuple[Array, Array]) -> tuple[Array, Array]:
                trial = jnp.where(owners == owner, offer, old[0])
                found = problem.score(trial)
                return loops.select(found >= old[1], (trial, found), old)

            return loops.when(loops.load(is_asked, owner), try_subset, old)

        return loops.for_range(0, problem.size, visit, (solution, score))

    asked = loops.each(changed, solution, offer)
    wanted = jnp.sum(asked)
    offer = loops.when(wanted > left, within_budget, offer)
    children, scores = loops.each(at_once if problem.has_terms else in_turn, solution, score, offer)
    best, child = jnp.max(scores), loops.load(children, jnp.argmax(scores))
    ledger = ledger._replace(evaluations=ledger.evaluations + jnp.minimum(wanted, left))
    return children, scores, ledger.note(best, child).keep(child, best)


def _first_of(flags: Array, count: Array) -> Array:
    """bool [m]: the first `count` of the flags that are set."""
    if loops.in_lockstep():
        return flags & (jnp.cumsum(flags) <= count)

    @loops.spread
    def keep(place: Array, flags: Array, kept: Array) -> tuple[Array, Array]:
        is_kept = loops.load(flags, place) & (kept < count)
        return loops.store(flags, place, is_kept), kept + is_kept

    flags, _ = loops.for_range(0, len(flags), keep, (flags, jnp.int64(0)))
    return flags
