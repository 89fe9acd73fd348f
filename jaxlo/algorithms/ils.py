"""Iterated local search: climb, perturb, climb again, and keep the result or undo it."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import Walk
from jaxlo.problems.base import Problem

# Perturbations fall into a window that slides over the genes, and so stay in the CPU's cache.
_WINDOW = 4096


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    walk: Walk
    score: Array  # int64 []: the walk's
    accepted_score: Array  # int64 []: the score that undoing would bring back
    notes: Any  # the perturbation's


@dataclasses.dataclass(frozen=True, kw_only=True)
class IteratedSearch(Algorithm):
    """All of ILS but the perturbation."""

    acceptance: str = "not-worse"  # or "better", "always"

    def __post_init__(self) -> None:
        check_choice("acceptance", self.acceptance, ("not-worse", "better", "always"))

    @abstractmethod
    def begin(self, problem: Problem, state: State, capacity: Capacity) -> State:
        """Add what the perturbation needs to the first state."""

    @abstractmethod
    def perturb(self, problem: Problem, state: State, key: Array) -> State:
        """Change some genes of the walk."""

    def pauses(self, state: State) -> Array:
        """bool []: whether a step must end here."""
        return jnp.bool_(False)

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        """Evaluates the initial solutions, and starts from the best of them."""
        start_key, order_key, key = rng.split(rng.as_key(key), 3)
        ledger = first_evaluations(problem, ledger, initial, start_key)
        walk = Walk.start(problem, ledger.best_solution, order_key)
        state = State(ledger, key, walk, ledger.best_score, ledger.best_score, None)
        return self.begin(problem, state, capacity or self.capacity(problem))

    def step(self, problem: Problem, state: State) -> State:
        last = state.ledger.evaluations + _step_evaluations(problem)

        def in_step(state: State) -> Array:
            return (state.ledger.evaluations < last) & state.ledger.running & ~self.pauses(state)

        def restart(state: State) -> State:
            state = self.perturb(problem, self._accept(problem, state), rng.fold(state.key, 1))
            score = problem.tracked_score(state.walk.tracker)
            ledger = state.ledger.count(score, state.walk.tracker.solution)
            return state._replace(ledger=ledger, key=rng.fold(state.key, 0), score=score)

        def iterate(state: State) -> State:
            state = loops.when(state.walk.at_optimum, restart, state)
            walk, score, ledger = state.walk.climb(problem, state.score, state.ledger, last)
            return state._replace(ledger=ledger, walk=walk, score=score)

        state = loops.while_loop(in_step, iterate, state)
        # Unless worse solutions are accepted, the best is at the walk's start or its end.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def longest_step(self, problem: Problem) -> int:
        return _step_evaluations(problem) + 1

    def _accept(self, problem: Problem, state: State) -> State:
        """At a local optimum: stay, or go back to the one before."""
        ledger, walk, score, accepted = state.ledger, state.walk, state.score, state.accepted_score
        if self.acceptance == "always":
            accepts = jnp.bool_(True)
            ledger = ledger.keep_if_best(walk.tracker.solution, score)
        else:
            accepts = score > accepted if self.acceptance == "better" else score >= accepted
        return state._replace(
            ledger=ledger,
            walk=walk.settle(problem, accepts),
            accepted_score=jnp.where(accepts, score, accepted),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILS(IteratedSearch):
    strength: int = 3  # the number of random genes that a perturbation changes

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strength", whole_number("strength", self.strength, 1))

    def begin(self, problem: Problem, state: State, capacity: Capacity) -> State:
        """The notes are int32 []: the window's first gene."""
        return state._replace(notes=rng.below(state.key, problem.size))

    def perturb(self, problem: Problem, state: State, key: Array) -> State:
        size = problem.size
        window = _wrap(state.notes + 1, size)

        def change_gene(turn: Array, walk: Walk) -> Walk:
            gene_key = rng.fold(key, turn)
            gene = _wrap(window + rng.below(gene_key, min(_WINDOW, size)), size)
            return walk.scramble(problem, gene, gene_key << 32)

        return state._replace(
            walk=loops.for_range(0, min(self.strength, size), change_gene, state.walk), notes=window
        )


def _wrap(gene: Array, size: int) -> Array:
    return jnp.where(gene >= size, gene - size, gene)


def _step_evaluations(problem: Problem) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
