"""Iterated local search: climb, perturb, climb again, and keep the result or undo it.

Only genes next to a change are tried again, and only changed genes are undone, so on a sparse
problem nothing here depends on the number of genes.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.loops import load, store
from jaxlo.operators.walk import Walk, best_value, other_value
from jaxlo.problems.base import Problem


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    walk: Walk
    score: Array  # int64 []: the walk's
    accepted_score: Array  # int64 []: the score that undoing would bring back
    genes: Array  # int32 [n]: a random order


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILS(Algorithm):
    strength: int = 3  # the number of random genes that a perturbation changes
    acceptance: str = "not-worse"  # or "better", "always"

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", whole_number("strength", self.strength, 1))
        check_choice("acceptance", self.acceptance, ("not-worse", "better", "always"))

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        """Evaluates the initial solutions, and starts from the best of them."""
        ledger = Ledger.open(problem) if ledger is None else ledger
        start_key, order_key, key = rng.split(rng.as_key(key), 3)
        if initial is None or not len(initial):
            initial = rng.solution(start_key, problem.alphabet)[None]
        starts = initial

        def evaluate(loop: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
            solution = load(starts, loop[0])
            score = problem.score(solution)
            return loop[0] + 1, loop[1].count(score).keep(solution, score)

        _, ledger = loops.while_loop(
            lambda loop: (loop[0] < len(starts)) & loop[1].running, evaluate, (jnp.int32(0), ledger)
        )
        genes = rng.permutation(order_key, problem.size)
        walk = Walk.start(problem, ledger.best_solution, genes)
        return State(ledger, key, walk, ledger.best_score, ledger.best_score, genes)

    def step(self, problem: Problem, state: State) -> State:
        last = state.ledger.evaluations + _step_evaluations(problem)

        def in_step(ledger: Ledger) -> Array:
            return (ledger.evaluations < last) & ledger.running

        def move(state: State) -> State:
            tasks = [lambda s: self._try_gene(problem, s), lambda s: self._perturb(problem, s)]
            return loops.one_of((state.walk.waiting == 0).astype(jnp.int32), tasks, state)

        state = loops.while_loop(lambda state: in_step(state.ledger), move, state)
        # Unless worse solutions are accepted, the best is the walk's end or its start.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def longest_step(self, problem: Problem) -> int:
        return _step_evaluations(problem) + problem.largest_alphabet

    def _try_gene(self, problem: Problem, state: State) -> State:
        gene, walk = state.walk.next_gene()
        best = best_value(problem, walk.tracker, state.score, gene, state.ledger)
        walk = loops.when(
            best.score > state.score, lambda walk: walk.change(problem, gene, best.value), walk
        )
        return state._replace(ledger=best.ledger, walk=walk, score=best.score)

    def _perturb(self, problem: Problem, state: State) -> State:
        """At a local optimum: accept it or go back, then change some genes at random."""
        ledger, key, walk, score, accepted_score, genes = state
        if self.acceptance == "always":
            accepts = jnp.bool_(True)
            ledger = loops.when(
                score > ledger.kept_score, lambda book: book.keep(walk.tracker.solution, score), ledger
            )
        else:
            accepts = (score > accepted_score) | ((score == accepted_score) & (self.acceptance == "not-worse"))
        walk = walk.settle(problem, accepts)

        def change_gene(turn: Array, moved: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk, genes = moved
            gene_key, value_key = rng.split(rng.fold(key, turn + 1))
            gene, genes = rng.draw(gene_key, genes, turn, problem.size)
            value = other_value(problem, walk.tracker.solution, gene, value_key)
            return walk.change(problem, gene, value).wake(gene), store(genes, turn, gene)

        walk, genes = loops.for_range(0, min(self.strength, problem.size), change_gene, (walk, genes))
        perturbed = problem.tracked_score(walk.tracker)
        accepted_score = jnp.where(accepts, score, accepted_score)
        return State(ledger.count(perturbed), rng.fold(key, 0), walk, perturbed, accepted_score, genes)


def _step_evaluations(problem: Problem) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
