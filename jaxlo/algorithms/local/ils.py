"""Iterated local search: climb, perturb, climb again, and keep the result or undo it."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import added, check_part
from jaxlo.core import loops, rng
from jaxlo.core.errors import check_choice, whole_number
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.operators.walk import Kick, Perturbation, Rules, Sight, Turn, Walk
from jaxlo.operators.walk import Search as State
from jaxlo.operators.wide_walk import iterate_widely
from jaxlo.problems.flips import Flips, flips_of
from jaxlo.problems.landscape import Landscape

# Perturbations fall into a window that slides over the genes, and so stay in the CPU's cache.
_WINDOW = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class IteratedSearch(Buffered):
    """All of ILS but the perturbation."""

    acceptance: str = "not-worse"  # or "better", "always"

    def __post_init__(self) -> None:
        check_choice("acceptance", self.acceptance, ("not-worse", "better", "always"))

    @abstractmethod
    def begin(self, problem: Landscape, state: State, capacity: Capacity) -> State:
        """Add what the perturbation needs to the first state."""

    @abstractmethod
    def kick(self, problem: Landscape, memory: Any, key: Array) -> Kick:
        """The next perturbation."""

    def pauses(self, memory: Any) -> Array:
        """bool []: whether a step must end at the next local optimum."""
        return jnp.bool_(False)

    def init(
        self,
        problem: Landscape,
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

    def step(self, problem: Landscape, state: State) -> State:
        last, forgets = (
            state.ledger.evaluations + _step_evaluations(problem),
            self.acceptance == "always",
        )

        def accept_and_perturb(state: State) -> State:
            ledger, key, walk, score, accepted_score, memory = state
            accepts = self.accepts(score, accepted_score)
            if forgets:
                ledger = ledger.keep_if_best(walk.tracker.solution, score)
            walk = walk.settle(problem, accepts)  # or else back to the accepted solution
            accepted_score = jnp.where(accepts, score, accepted_score)
            kick = self.kick_at(problem, walk.tracker.solution, memory, rng.fold(key, 1))
            walk = walk.kicked(problem, kick)
            score = problem.tracked_score(walk.tracker)
            ledger = ledger.count(score, walk.tracker.solution)
            return State(ledger, rng.fold(key, 0), walk, score, accepted_score, kick.memory)

        def iterate(state: State) -> State:
            state = loops.when(state.walk.at_optimum, accept_and_perturb, state)
            walk, score, ledger = state.walk.climb(problem, state.score, state.ledger, last)
            return state._replace(ledger=ledger, walk=walk, score=score)

        def goes_on(state: State) -> Array:
            pauses = self.pauses(state.memory) & state.walk.at_optimum
            return (state.ledger.evaluations < last) & state.ledger.running & ~pauses

        if flips := self._wide_form(problem, state):
            rules = Rules(self.accepts, partial(self.kick, problem), self.pauses, forgets)
            state = iterate_widely(flips, rules, state, last)
        else:
            state = loops.while_loop(goes_on, iterate, state)
        # Unless worse solutions are accepted, the best is at the walk's start or its end.
        ledger = state.ledger.keep(state.walk.origin, state.accepted_score)
        return state._replace(ledger=ledger.keep(state.walk.tracker.solution, state.score))

    def kick_at(self, problem: Landscape, solution: Array, memory: Any, key: Array) -> Kick:
        """`kick`, for one that looks at the solution."""
        return self.kick(problem, memory, key)

    def _wide_form(self, problem: Landscape, state: State) -> Flips | None:
        return flips_of(problem) if loops.in_lockstep() and state.walk.graph is None else None

    def longest_step(self, problem: Landscape) -> int:
        return _step_evaluations(problem) + 1

    def accepts(self, score: Array, accepted: Array) -> Array:
        """bool []: whether to stay at a local optimum, or go back to the one before."""
        if self.acceptance == "always":
            return jnp.bool_(True)
        return score > accepted if self.acceptance == "better" else score >= accepted


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILS(IteratedSearch):
    strength: int = 3  # the number of random genes that a perturbation changes
    perturbation: Perturbation | None = added()  # in place of those

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strength", whole_number("strength", self.strength, 1))
        if self.perturbation is not None:
            check_part("perturbation", self.perturbation, Perturbation)

    def kick_at(self, problem: Landscape, solution: Array, memory: Array, key: Array) -> Kick:
        if self.perturbation is None:
            return self.kick(problem, memory, key)
        return self.perturbation.kick(problem, solution, key, memory)

    def _wide_form(self, problem: Landscape, state: State) -> Flips | None:
        return None if self.perturbation else super()._wide_form(problem, state)

    def begin(self, problem: Landscape, state: State, capacity: Capacity) -> State:
        """The memory is int32 []: the window's first gene."""
        return state._replace(memory=rng.below(state.key, problem.size))

    def kick(self, problem: Landscape, memory: Array, key: Array) -> Kick:
        size = problem.size
        window, turns = _wrap(memory + 1, size), min(self.strength, size)

        def turn(number: Array, _: Sight) -> Turn:
            gene_key = rng.fold(key, number)
            gene = _wrap(window + rng.below(gene_key, min(_WINDOW, size)), size)
            return Turn(gene, gene_key << 32)

        return Kick(turns, turn, window, at_once=turns)


def _wrap(gene: Array, size: int) -> Array:
    return jnp.where(gene >= size, gene - size, gene)


def _step_evaluations(problem: Landscape) -> int:
    """Enough to pay for copying the best solution once a step."""
    return max(problem.size, 256)
