"""What the engine asks of an algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import loops
from jaxlo.errors import InputError, switch, whole_number
from jaxlo.ledger import Ledger
from jaxlo.problems.base import Problem

Capacity = tuple[int, ...]


class Algorithm(ABC):
    """Frozen settings, with `init` and `step` for one run.

    Both are pure functions, to be called under `jax.enable_x64()`. A state is a NamedTuple of
    arrays with a field `ledger`.
    """

    @abstractmethod
    def init(
        self,
        problem: Problem,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> Any:
        """The state before the first step. `initial` is uint8 [k, n]: solutions to start from."""

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """A short piece of work. Call it while `state.ledger.stop` is 0 and no buffer is `full`."""

    @abstractmethod
    def longest_step(self, problem: Problem) -> int:
        """The most improvements of the best score that one step can make."""

    def check(self, problem: Problem, initial_count: int) -> None:  # noqa: B027
        """Raise InputError if the settings do not suit the problem."""

    def capacity(self, problem: Problem) -> Capacity:
        """The first lengths of the buffers that can grow."""
        return ()

    def full(self, state: Any) -> Array:
        """bool [len(capacity)]: the buffers to lengthen, with zeros, before the next step."""
        return jnp.zeros(0, bool)

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        """The next lengths. Each change compiles the program again."""
        return tuple(8 * length if f else length for length, f in zip(capacity, full, strict=True))

    def essentials(self, state: Any) -> Any:
        """A first state with None for buffers that are written before they are read.

        The engine hands those from one run to the next without clearing them.
        """
        return state

    def scratch_bytes(self, problem: Problem) -> int:
        """The memory that a step needs beside the state."""
        return 0

    def unsized(self) -> tuple["Algorithm", int]:
        """The settings to compile, and the population size that `sized` then gives their state.

        That lets a search over population sizes use one program.
        """
        return self, 0

    def sized(self, state: Any, size: Array) -> Any:
        """A first state with this size, int32 []."""
        return state

    def statistics(self, state: Any) -> dict[str, Array]:
        """Scalars about a run, for `Result.statistics`."""
        return {}


class Phased(Algorithm):
    """Its steps are of several kinds. `solve` compiles each on its own, when it is first due."""

    @abstractmethod
    def phases(self, problem: Problem) -> list[Callable[[Any], Any]]:
        """A step of each kind. A run starts with the first."""

    @abstractmethod
    def phase(self, problem: Problem, state: Any) -> Array:
        """int32 []: which is due."""

    def certain_phases(self, problem: Problem, budget: int) -> list[int]:
        """Those that a run of so many evaluations will need. They are compiled side by side."""
        return [0]

    def changing(self, problem: Problem, state: Any, phase: int) -> Any:
        """The state with None for the parts that this phase leaves as they are."""
        return state

    def step(self, problem: Problem, state: Any) -> Any:
        phases = self.phases(problem)
        if len(phases) == 1:
            return phases[0](state)
        return loops.one_of(self.phase(problem, state), phases, state)


def completed(part: Any, whole: Any) -> Any:
    """A state that has None in some places, with those parts from another."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, part, whole, is_leaf=lambda a: a is None
    )


def blocks_for(needed: int) -> int:
    """A capacity that many population sizes share."""
    return next((blocks for blocks in (64, 512, 4096) if blocks >= needed), needed)


def check_switches(settings: object, *names: str) -> None:
    for name in names:
        switch(name, getattr(settings, name))


def check_counts(settings: object, **least: int) -> None:
    """Also turns a setting such as 1e3 into an int."""
    for name, bound in least.items():
        object.__setattr__(
            settings, name, whole_number(name, getattr(settings, name), bound, 2**30)
        )


def check_fit(initial_count: int, population_size: int) -> None:
    if initial_count > population_size:
        raise InputError(
            f"{initial_count} initial solutions do not fit a population of {population_size}"
        )


def check_binary(method: str, problem: Problem, most_genes: int) -> None:
    if not problem.binary:
        raise InputError(f"{method} needs binary genes, and {problem.name} has other alphabets")
    if problem.size > most_genes:
        raise InputError(f"{method} takes up to {most_genes} genes; use the algorithm 'ils'")
