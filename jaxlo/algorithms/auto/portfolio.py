"""Several algorithms that take turns on one ledger, and so share a budget and a best solution."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity, Phased, completed
from jaxlo.core import loops, rng
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations, given_starts
from jaxlo.problems.landscape import Landscape

# A turn goes on until a member is this share of its spending ahead. So turns grow geometrically,
# and the host seldom has to change programs.
_LEAD = 4


class Volunteer(Buffered):
    """A member that keeps its own accounts."""

    @abstractmethod
    def next_turn(self, problem: Landscape, state: Any) -> Array:
        """int64 []: the run's number of evaluations from which it wants to go on."""


@dataclasses.dataclass(frozen=True)
class Member:
    algorithm: Buffered
    price: int = 1  # of each of its evaluations
    begins_at: int = 0  # the run's evaluations before its first turn
    stamina: int | None = None  # so many fruitless ones double its price, and more raise it fast

    def cost(self, evaluations: Array) -> Array:
        """int64 []."""
        if self.stamina is None:
            return self.price * evaluations
        return self.price * evaluations * (256 + (16 * evaluations // self.stamina) ** 2) >> 8


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    states: tuple[Any, ...]  # the members', without their ledgers
    have_begun: Array  # bool [members]
    spent: Array  # int64 [members]: evaluations; for a volunteer, its next turn
    turn: Array  # int32 []
    portfolio: "Portfolio"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Portfolio(Phased):
    """A volunteer that wants the next turn has it, and else the member that has spent least.

    Volunteers wait while the first member has stamina left.

    The first member starts from the initial solutions, and so does the one whose buffers may grow.
    Each other one starts from the best solution when its first turn comes.
    """

    members: tuple[Member, ...]
    forgiving: bool = False  # whether a new best solution clears what its finder has spent
    growing: int = 0  # the member whose buffers may grow

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        key, ledger = rng.as_key(key), Ledger.open(problem) if ledger is None else ledger
        if len(self.members) > 1 and len(given_starts(problem, initial)) > 1:
            ledger = first_evaluations(problem, ledger, initial, key)  # a population takes its time
        states = []
        for number, algorithm in enumerate(member.algorithm for member in self.members):
            if self._starts_at_once(number):
                room = capacity if number == self.growing else None
                own = algorithm.init(problem, rng.fold(key, number), ledger, initial, room)
                ledger = own.ledger
            else:
                shapes = _begun.eval_shape(algorithm, problem, key, ledger)._replace(ledger=None)
                own = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
            states.append(own._replace(ledger=None))
        have_begun, spent = jnp.arange(len(states)) == 0, jnp.zeros(len(states), jnp.int64)
        return State(ledger, key, tuple(states), have_begun, spent, jnp.int32(0), self)

    def phases(self, problem: Landscape) -> list[Callable[[State], State]]:
        return [
            functools.partial(self._take_turn, problem, number, phase)
            for number, phase in self._places(problem)
        ]

    def phase(self, problem: Landscape, state: State) -> Array:
        due = jnp.int32(0)
        for number, member in enumerate(self.members):
            own = jnp.int32(self._places(problem).index((number, 0)))
            if isinstance(member.algorithm, Phased):
                inner = member.algorithm.phase(problem, state.states[number])
                own += inner * state.have_begun[number]
            due = jnp.where(state.turn == number, own, due)
        return due

    def changing(self, problem: Landscape, state: State, phase: int) -> State:
        number = self._places(problem)[phase][0]
        states = (
            own if place == number or (not phase and self._starts_at_once(place)) else None
            for place, own in enumerate(state.states)
        )
        return state._replace(states=tuple(states))

    def certain_phases(self, problem: Landscape, budget: int) -> list[int]:
        places = enumerate(self._places(problem))
        return [
            i for i, (number, own) in places if not own and self.members[number].begins_at < budget
        ]

    def longest_step(self, problem: Landscape) -> int:
        return max(member.algorithm.longest_step(problem) for member in self.members)

    def check(self, problem: Landscape, initial_count: int) -> None:
        for member in self.members:
            member.algorithm.check(problem, initial_count)

    def capacity(self, problem: Landscape) -> Capacity:
        return self.members[self.growing].algorithm.capacity(problem)

    def full(self, state: State) -> Array:
        return self.members[self.growing].algorithm.full(state.states[self.growing])

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return self.members[self.growing].algorithm.grown(capacity, full)

    def essentials(self, state: State) -> State:
        states = (
            self.members[number].algorithm.essentials(own) if self._starts_at_once(number) else None
            for number, own in enumerate(state.states)
        )
        return state._replace(states=tuple(states))

    def scratch_bytes(self, problem: Landscape) -> int:
        return max(member.algorithm.scratch_bytes(problem) for member in self.members)

    def _starts_at_once(self, number: int) -> bool:
        return number in (0, self.growing)

    def _places(self, problem: Landscape) -> list[tuple[int, int]]:
        """For each phase: the member, and which of that member's phases it is."""
        return [
            (number, phase)
            for number, member in enumerate(self.members)
            for phase in range(len(_phases_of(member.algorithm, problem)))
        ]

    def _take_turn(self, problem: Landscape, number: int, phase: int, state: State) -> State:
        member, before = self.members[number], state.ledger
        algorithm, own = member.algorithm, state.states[number]._replace(ledger=before)
        step = _phases_of(algorithm, problem)[phase]

        def begin(old: Any) -> Any:
            new = _begin(algorithm, problem, rng.fold(state.key, number), old.ledger)
            return completed(algorithm.essentials(new), old)

        if not self._starts_at_once(number) and not phase:
            own = loops.either(state.have_begun[number], step, begin, own)
        else:
            own = step(own)

        if isinstance(algorithm, Volunteer):
            spent = member.price * algorithm.next_turn(problem, own)
        else:
            spent = state.spent[number] + own.ledger.evaluations - before.evaluations
            if self.forgiving:
                spent = jnp.where(own.ledger.best_score > before.best_score, 0, spent)
        is_own, states = np.arange(len(self.members)) == number, list(state.states)
        states[number] = own._replace(ledger=None)
        state = state._replace(
            ledger=own.ledger,
            states=tuple(states),
            have_begun=state.have_begun | is_own,
            spent=jnp.where(is_own, spent, state.spent),
        )
        return state._replace(turn=self._whose_turn(state, number))

    def _whose_turn(self, state: State, last: int) -> Array:
        choice, least = jnp.int32(0), jnp.int64(0)
        is_tired = state.spent[0] >= (self.members[0].stamina or 0)
        for number, member in enumerate(self.members):
            spent = state.spent[number]
            if isinstance(member.algorithm, Volunteer):
                spent = jnp.where(is_tired & (state.ledger.evaluations >= spent), -1, least)
            else:
                spent = member.cost(spent if number == last else spent + spent // _LEAD)
            if number:
                spent = jnp.where(state.ledger.evaluations >= member.begins_at, spent, least)
            choice = jnp.where(spent < least, number, choice)
            least = jnp.minimum(spent, least) if number else spent
        return choice


def _phases_of(algorithm: Buffered, problem: Landscape) -> list[Callable[[Any], Any]]:
    if isinstance(algorithm, Phased):
        return algorithm.phases(problem)
    return [functools.partial(algorithm.step, problem)]


def _begin(algorithm: Buffered, problem: Landscape, key: Array, ledger: Ledger) -> Any:
    return algorithm.init(problem, key, ledger, ledger.best_solution[None], None)


_begun = jax.jit(_begin, static_argnums=0)  # for its shapes alone, which JAX then remembers


def probes_per_mixing(problem: Landscape) -> int:
    """The tries of a local search that take as long as CGOMEA-P3 does for each evaluation."""
    return max(16, problem.size // 4)
