"""What an algorithm is: `init` and `step`. And what else the engine can make use of."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo import released
from jaxlo.core import loops
from jaxlo.ledger import Ledger
from jaxlo.problems.landscape import Landscape

Capacity = tuple[int, ...]


class Algorithm(ABC):
    """Frozen settings, with `init` and `step` for one run.

    Both are pure functions, to be called under `jax.enable_x64()`. A state is a NamedTuple of
    arrays with a field `ledger`.
    """

    @abstractmethod
    def init(self, problem: Landscape, key: Array, ledger: Ledger) -> Any:
        """The state before the first step.

        If it has a fourth argument, that is uint8 [k, n]: the user's initial solutions. If not,
        they have been evaluated, and the ledger holds the best.
        """

    @abstractmethod
    def step(self, problem: Landscape, state: Any) -> Any:
        """A short piece of work. Call it while `state.ledger.stop` is 0."""

    def check(self, problem: Landscape, initial_count: int) -> None:  # noqa: B027
        """Raise InputError if the settings do not suit the problem."""

    def statistics(self, state: Any) -> dict[str, Array]:
        """Scalars about a run, for `Result.statistics`."""
        return {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        released.rebase_if_it_overrides(Algorithm, cls)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return released.moved_member(Algorithm, self, name)


class Buffered(Algorithm):
    """What the engine asks about an algorithm's memory. Any other algorithm gets these answers."""

    @abstractmethod
    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> Any: ...

    def longest_step(self, problem: Landscape) -> int:
        """The most improvements of the best score that one step can make."""
        return max(4 * problem.size, 4096)

    def capacity(self, problem: Landscape) -> Capacity:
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

    def scratch_bytes(self, problem: Landscape) -> int:
        """The memory that a step needs beside the state."""
        return 0

    def takes_guides(self) -> bool:
        """Whether to look for the constraints that a problem's clauses or penalty terms imply."""
        return False

    def unsized(self) -> tuple["Buffered", int]:
        """The settings to compile, and the population size that `sized` then gives their state.

        That lets a search over population sizes use one program.
        """
        return self, 0

    def sized(self, state: Any, size: Array) -> Any:
        """A first state with this size, int32 []."""
        return state


class Phased(Buffered):
    """Its steps are of several kinds. `solve` compiles each on its own, when it is first due."""

    @abstractmethod
    def phases(self, problem: Landscape) -> list[Callable[[Any], Any]]:
        """A step of each kind. A run starts with the first."""

    @abstractmethod
    def phase(self, problem: Landscape, state: Any) -> Array:
        """int32 []: which is due."""

    def certain_phases(self, problem: Landscape, budget: int) -> list[int]:
        """Those that a run of so many evaluations will need. They are compiled side by side."""
        return [0]

    def changing(self, problem: Landscape, state: Any, phase: int) -> Any:
        """The state with None for the parts that this phase leaves as they are."""
        return state

    def step(self, problem: Landscape, state: Any) -> Any:
        phases = self.phases(problem)
        if len(phases) == 1:
            return phases[0](state)
        return loops.one_of(self.phase(problem, state), phases, state)


def completed(part: Any, whole: Any) -> Any:
    """A state that has None in some places, with those parts from another."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, part, whole, is_leaf=lambda a: a is None
    )
