"""Iterated local search: climb, perturb, climb again, and keep the result or undo it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.loops import load, store
from jaxlo.operators.walk import Walk, other_value
from jaxlo.problems.base import Problem


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    walk: Walk
    score: Array  # int64 []: the walk's
    accepted_score: Array  # int64 []: the score that undoing would bring back
    kicks: Array  # int32 []: genes that the present perturbation has still to change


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
        walk = Walk.start(problem, ledger.best_solution, order_key)
        return State(ledger, key, walk, ledger.best_score, ledger.best_score, jnp.int32(0))

    def step(self, problem: Problem, state: State) -> State:
        last = state.ledger.evaluations + _step_evaluations(problem)

        def in_step(state: State) -> Array:
            return (state.ledger.evaluations < last) & state.ledger.running

        def move(state: State) -> State:
            climbed = state.walk.at_optimum & (state.kicks == 0)
            state = loops.when(climbed, lambda state: self._accept_or_undo(problem, state), state)
            return _change_one_gene(problem, state, last)

        # A perturbation is only evaluated once it is whole, so no step ends inside one.
        state = loops.while_loop(in_step, move, state)
        # Unless worse solutions are accepted, the best is at the walk's start or its end.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def longest_step(self, problem: Problem) -> int:
        return _step_evaluations(problem) + 1

    def _accept_or_undo(self, problem: Problem, state: State) -> State:
        ledger, walk, score = state.ledger, state.walk, state.score
        if self.acceptance == "always":
            accepts = jnp.bool_(True)
            ledger = loops.when(
                score > ledger.kept_score, lambda ledger: ledger.keep(walk.tracker.solution, score), ledger
            )
        else:
            accepts = score > state.accepted_score if self.acceptance == "better" else score >= state.accepted_score
        return state._replace(
            ledger=ledger,
            walk=walk.settle(problem, accepts),
            accepted_score=jnp.where(accepts, score, state.accepted_score),
            kicks=jnp.int32(min(self.strength, problem.size)),
        )


def _change_one_gene(problem: Problem, state: State, last: Array) -> State:
    """A random gene while a perturbation lasts, and else the first that improves the score."""
    ledger, key, walk, score, accepted_score, kicks = state
    kicking, key = kicks > 0, rng.fold(key, 0)
    walk, move, ledger = walk.first_improvement(problem, score, ledger, jnp.where(kicking, 0, last))
    gene = jnp.where(kicking, rng.below(key, problem.size), move.gene)
    offset = 1 + rng.below(key << 32, load(problem.alphabet, gene) - 1)
    value = jnp.where(kicking, other_value(problem, walk.tracker.solution, gene, offset), move.value)
    retry = kicking | (not problem.binary)
    walk = loops.when(kicking | (move.score > score), lambda walk: walk.change(problem, gene, value, retry), walk)

    def evaluate(scored: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        perturbed = problem.tracked_score(walk.tracker)
        return perturbed, scored[1].tally(perturbed)

    score, ledger = loops.when(kicks == 1, evaluate, (jnp.maximum(score, move.score), ledger))
    return State(ledger.note(score), key, walk, score, accepted_score, kicks - kicking)


def _step_evaluations(problem: Problem) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
