"""Iterated local search: climb, perturb, climb again, and keep the result or undo it."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlo import rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.operators.iterating import iterate
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import Kick, Rules, Sight, Turn, Walk
from jaxlo.operators.walk import Search as State
from jaxlo.problems.base import Problem

# Perturbations fall into a window that slides over the genes, and so stay in the CPU's cache.
_WINDOW = 4096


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
    def kick(self, problem: Problem, notes: Any, key: Array) -> Kick:
        """The next perturbation."""

    def pauses(self, notes: Any) -> Array:
        """bool []: whether a step must end at the next local optimum."""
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
        rules = Rules(
            self.accepts, partial(self.kick, problem), self.pauses, self.acceptance == "always"
        )
        last = state.ledger.evaluations + _step_evaluations(problem)
        state = iterate(problem, rules, state, last)
        # Unless worse solutions are accepted, the best is at the walk's start or its end.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def longest_step(self, problem: Problem) -> int:
        return _step_evaluations(problem) + 1

    def accepts(self, score: Array, accepted: Array) -> Array:
        """bool []: whether to stay at a local optimum, or go back to the one before."""
        if self.acceptance == "always":
            return jnp.bool_(True)
        return score > accepted if self.acceptance == "better" else score >= accepted


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILS(IteratedSearch):
    strength: int = 3  # the number of random genes that a perturbation changes

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strength", whole_number("strength", self.strength, 1))

    def begin(self, problem: Problem, state: State, capacity: Capacity) -> State:
        """The notes are int32 []: the window's first gene."""
        return state._replace(notes=rng.below(state.key, problem.size))

    def kick(self, problem: Problem, notes: Array, key: Array) -> Kick:
        size = problem.size
        window, turns = _wrap(notes + 1, size), min(self.strength, size)

        def turn(number: Array, _: Sight) -> Turn:
            gene_key = rng.fold(key, number)
            gene = _wrap(window + rng.below(gene_key, min(_WINDOW, size)), size)
            return Turn(gene, gene_key << 32)

        return Kick(turns, turn, window, at_once=turns)


def _wrap(gene: Array, size: int) -> Array:
    return jnp.where(gene >= size, gene - size, gene)


def _step_evaluations(problem: Problem) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
