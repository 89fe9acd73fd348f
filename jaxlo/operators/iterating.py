"""The loop of an iterated local search: climb, accept or undo, and kick."""

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.operators.walk import Rules, Search
from jaxlo.operators.wide_walk import iterate_widely
from jaxlo.problems.base import Problem
from jaxlo.problems.flips import flips_of


def iterate(problem: Problem, rules: Rules, search: Search, last: Array) -> Search:
    """Go on to evaluation number `last`, or to a pause."""
    if loops.in_lockstep() and search.walk.graph is None and (flips := flips_of(problem)):
        return iterate_widely(flips, rules, search, last)

    def going(search: Search) -> Array:
        pauses = rules.pauses(search.notes) & search.walk.at_optimum
        return (search.ledger.evaluations < last) & search.ledger.running & ~pauses

    def restart(search: Search) -> Search:
        ledger, key, walk, score, accepted_score, notes = search
        accepts = rules.accepts(score, accepted_score)
        accepted_score = jnp.where(accepts, score, accepted_score)
        if rules.forgets:
            ledger = ledger.keep_if_best(walk.tracker.solution, score)
        kick = rules.kick(notes, rng.fold(key, 1))
        walk = walk.settle(problem, accepts).kicked(problem, kick)
        score = problem.tracked_score(walk.tracker)
        ledger = ledger.count(score, walk.tracker.solution)
        return Search(ledger, rng.fold(key, 0), walk, score, accepted_score, kick.notes)

    def climb(search: Search) -> Search:
        search = loops.when(search.walk.at_optimum, restart, search)
        walk, score, ledger = search.walk.climb(problem, search.score, search.ledger, last)
        return search._replace(ledger=ledger, walk=walk, score=score)

    return loops.while_loop(going, climb, search)
