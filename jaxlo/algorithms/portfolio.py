"""Several algorithms that take turns on one ledger, and so share a budget and a best solution."""

import dataclasses
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import loops, rng
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.ledger import Ledger
from jaxlo.problems.base import Problem


class Volunteer(Algorithm):
    """A member that keeps its own accounts."""

    @abstractmethod
    def wants_turn(self, problem: Problem, state: Any) -> Array:
        """bool []."""


@dataclasses.dataclass(frozen=True)
class Member:
    algorithm: Algorithm
    price: int = 1  # of each of its evaluations
    first_debt: int = 0


class State(NamedTuple):
    ledger: Ledger
    states: tuple[Any, ...]  # the members', without their ledgers
    debts: Array  # int64 [members]
    portfolio: "Portfolio"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Portfolio(Algorithm):
    """A volunteer that wants the next step has it, and else the member with the least debt.

    Only the first member's buffers may grow.
    """

    members: tuple[Member, ...]
    forgiving: bool = False  # whether an improvement of the best solution clears its finder's debt

    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        ledger, states = Ledger.open(problem) if ledger is None else ledger, []
        for number, member in enumerate(self.members):
            state = member.algorithm.init(
                problem,
                rng.fold(rng.as_key(key), number),
                ledger,
                initial,
                None if number else capacity,
            )
            ledger = state.ledger
            states.append(state._replace(ledger=None))
        debts = jnp.array([member.first_debt for member in self.members], jnp.int64)
        return State(ledger, tuple(states), debts, self)

    def step(self, problem: Problem, state: State) -> State:
        def turn_of(number: int) -> Any:
            def take_turn(state: State) -> State:
                own = state.states[number]._replace(ledger=state.ledger)
                own = self.members[number].algorithm.step(problem, own)
                states = list(state.states)
                states[number] = own._replace(ledger=None)
                return self._charged(state._replace(states=tuple(states)), number, own.ledger)

            return take_turn

        turns = list(map(turn_of, range(len(self.members))))
        if len(turns) == 1:
            return turns[0](state)
        return loops.one_of(self._whose_turn(problem, state), turns, state)

    def longest_step(self, problem: Problem) -> int:
        return max(member.algorithm.longest_step(problem) for member in self.members)

    def check(self, problem: Problem, initial_count: int) -> None:
        for member in self.members:
            member.algorithm.check(problem, initial_count)

    def capacity(self, problem: Problem) -> Capacity:
        return self.members[0].algorithm.capacity(problem)

    def full(self, state: State) -> Array:
        return self.members[0].algorithm.full(state.states[0])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return self.members[0].algorithm.grown(capacity, full)

    def essentials(self, state: State) -> State:
        pairs = zip(self.members, state.states, strict=True)
        return state._replace(states=tuple(m.algorithm.essentials(own) for m, own in pairs))

    def scratch_bytes(self, problem: Problem) -> int:
        return sum(member.algorithm.scratch_bytes(problem) for member in self.members)

    def _whose_turn(self, problem: Problem, state: State) -> Array:
        choice, least = jnp.int32(0), state.debts[0]
        for number, member in list(enumerate(self.members))[1:]:
            debt = state.debts[number]
            if isinstance(member.algorithm, Volunteer):
                own = state.states[number]._replace(ledger=state.ledger)
                debt = jnp.where(member.algorithm.wants_turn(problem, own), -1, least)
            choice, least = jnp.where(debt < least, number, choice), jnp.minimum(debt, least)
        return choice

    def _charged(self, state: State, number: int, ledger: Ledger) -> State:
        spent = ledger.evaluations - state.ledger.evaluations
        debt = state.debts[number] + self.members[number].price * spent
        if self.forgiving:
            debt = jnp.where(ledger.best_score > state.ledger.best_score, 0, debt)
        is_own = np.arange(len(self.members)) == number
        return state._replace(ledger=ledger, debts=jnp.where(is_own, debt, state.debts))


def probes_per_mixing(problem: Problem) -> int:
    """The tries of a local search that take as long as CGOMEA-P3 does for each evaluation."""
    return max(16, problem.size // 4)
