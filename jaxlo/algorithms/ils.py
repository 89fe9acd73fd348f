"""Iterated local search: climb, perturb, climb again, and keep the result or undo it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.loops import load
from jaxlo.operators.walk import Walk, other_value
from jaxlo.problems.base import Problem

# Perturbations fall into a window that slides over the genes, and so stay in the CPU's cache.
_WINDOW = 4096


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    walk: Walk
    score: Array  # int64 []: the walk's
    accepted_score: Array  # int64 []: the score that undoing would bring back
    window: Array  # int32 []: the first gene that a perturbation may change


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
        return State(
            ledger, key, walk, ledger.best_score, ledger.best_score, rng.below(key, problem.size)
        )

    def step(self, problem: Problem, state: State) -> State:
        last = state.ledger.evaluations + _step_evaluations(problem)

        def iterate(state: State) -> State:
            state = loops.when(
                state.walk.at_optimum,
                lambda s: self._perturb(problem, self._accept(problem, s)),
                state,
            )
            walk, score, ledger = state.walk.climb(problem, state.score, state.ledger, last)
            return state._replace(ledger=ledger, walk=walk, score=score)

        state = loops.while_loop(
            lambda s: (s.ledger.evaluations < last) & s.ledger.running, iterate, state
        )
        # Unless worse solutions are accepted, the best is at the walk's start or its end.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def longest_step(self, problem: Problem) -> int:
        return _step_evaluations(problem) + 1

    def _accept(self, problem: Problem, state: State) -> State:
        """At a local optimum: stay, or go back to the one before."""
        ledger, walk, score = state.ledger, state.walk, state.score
        if self.acceptance == "always":
            accepts = jnp.bool_(True)
            ledger = loops.when(
                score > ledger.kept_score,
                lambda ledger: ledger.keep(walk.tracker.solution, score),
                ledger,
            )
        else:
            accepts = (
                score > state.accepted_score
                if self.acceptance == "better"
                else score >= state.accepted_score
            )
        accepted_score = jnp.where(accepts, score, state.accepted_score)
        return state._replace(
            ledger=ledger, walk=walk.settle(problem, accepts), accepted_score=accepted_score
        )

    def _perturb(self, problem: Problem, state: State) -> State:
        window = _wrap(state.window + 1, problem.size)

        def change_gene(_: Array, moved: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk, key = moved[0], rng.fold(moved[1], 0)
            gene = _wrap(window + rng.below(key, min(_WINDOW, problem.size)), problem.size)
            offset = 1 + rng.below(key << 32, load(problem.alphabet, gene) - 1)
            value = other_value(problem, walk.tracker.solution, gene, offset)
            return walk.change(problem, gene, value, retry=True), key

        walk, key = loops.for_range(
            0, min(self.strength, problem.size), change_gene, (state.walk, state.key)
        )
        score = problem.tracked_score(walk.tracker)
        return state._replace(
            ledger=state.ledger.count(score), key=key, walk=walk, score=score, window=window
        )


def _wrap(gene: Array, size: int) -> Array:
    return jnp.where(gene >= size, gene - size, gene)


def _step_evaluations(problem: Problem) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
