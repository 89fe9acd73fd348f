"""The shapes of a program: its state, the commands that go in, and the counters that come out."""

import dataclasses
import functools
import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import has_own_code
from jaxlo.core.errors import InputError
from jaxlo.job import Job, signature
from jaxlo.ledger import Ledger
from jaxlo.operators.start import first_evaluations
from jaxlo.problems.identity.object_digests import object_digest
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.own.subclasses import is_known_by_its_shapes
from jaxlo.storage import cache, programs, setting

SPARE_HISTORY = 4096
# A call from Python costs as much as a short run, so a thread may hand over several runs at once.
_RUNS_IN_A_ROW, _MOST_GENES_IN_A_ROW = 16, 4096


class Command(NamedTuple):
    """What the host tells a run before a chunk. It travels as one int64 array."""

    live: Any = 0
    fresh: Any = 0  # whether to start a new run, with the next five
    key: Any = 0
    budget: Any = 0
    target: Any = 0
    patience: Any = 0
    population_size: Any = 0  # 0 where the program has it built in
    steps: Any = 0  # the most to take
    quorum: Any = 0  # the fewest busy seats worth going on for
    # The host may set both while the chunk runs. The loop reads them in turn, for a compiler would
    # move the read of a single one out of it.
    even_alarm: Any = 0
    odd_alarm: Any = 0


ALARM = slice(Command._fields.index("even_alarm"), None)


class Counters(NamedTuple):
    stop: Any
    evaluations: Any
    nans: Any
    best_score: Any
    first_row: Any  # of the history; runs in a row share it
    improvements: Any
    steps: Any
    phase: Any  # the one that is due
    has_news: Any  # whether the best score or solution has changed
    solution_score: Any  # if so, that solution's, found anew


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a program depends on. Seeds, limits and the problem's numbers are not among it."""

    algorithm: Buffered
    signature: tuple[Any, ...]  # the problem's
    initial_count: int
    capacity: Capacity
    record_solutions: bool
    seats: int | None = None  # None for one run with no batch axis
    shared_problem: bool = True
    phase: int = 0  # of a Phased algorithm: the one that this program runs
    has_patience: bool = False
    own_code: str | None = None  # a hash of the user's algorithm, with all that it uses

    @classmethod
    def of(cls, job: Job) -> "Layout":
        problem, algorithm = job.padded[0], job.algorithm
        return cls(
            algorithm.unsized()[0],
            signature(problem),
            job.initial.shape[1],
            algorithm.capacity(problem),
            job.record_solutions,
            has_patience=job.patience is not None,
            own_code=object_digest(algorithm) if has_own_code(algorithm) else None,
        )

    def name(self) -> str | None:
        """The same in every process, or None if only tracing tells what the program does."""
        if self.own_code or not is_known_by_its_shapes(self.problem) or not cache.folder():
            return None
        source = setting.own_source()
        return source and f"{source} {object_digest(self.algorithm)} {self!r}"

    @functools.cached_property
    def problem(self) -> Landscape:
        """The shapes of one instance."""
        return _shapes(*self.signature)

    @property
    def places(self) -> int:
        """For commands: of runs side by side, or else one after another."""
        return self.seats or (_RUNS_IN_A_ROW if self.problem.size <= _MOST_GENES_IN_A_ROW else 1)

    def arguments(self) -> tuple[Any, ...]:
        """The shapes of the arguments of `chunk.advance`."""
        problem = self.problem if self.shared_problem else self._in_seats(self.problem)
        commands = jax.ShapeDtypeStruct((self.places, len(Command._fields)), np.int64)
        return problem, self.state(), commands, self._in_seats(self._run_inputs()[1])

    def state(self) -> Any:
        """The shapes of the state."""
        return self._in_seats(_run_facts(self._of_one_run)[0])

    def bytes_per_run(self) -> int:
        state = dataclasses.replace(self, seats=None).state()
        held = jax.tree.leaves((state, () if self.shared_problem else self.problem))
        stored = sum(math.prod(array.shape) * array.dtype.itemsize for array in held)
        return stored + self.algorithm.scratch_bytes(self.problem)

    @property
    def _of_one_run(self) -> "Layout":
        return dataclasses.replace(self, seats=None, shared_problem=True, phase=0)

    @functools.cached_property
    def statistics(self) -> list[str]:
        return _run_facts(self._of_one_run)[1]

    def first_state(
        self,
        problem: Landscape,
        packed_command: Array,
        initial: Array,
        before: Ledger | None = None,
    ) -> Any:
        """The history goes on in that of the run `before`."""
        command = Command(*packed_command)
        room = self.algorithm.longest_step(problem) + self.initial_count + SPARE_HISTORY
        ledger = Ledger.open(problem, command.budget, command.target, room, self.record_solutions)
        if self.has_patience:
            ledger = ledger._replace(patience=command.patience, deadline=command.patience)
        if before is not None:
            ledger = ledger._replace(
                history=before.history, trail=before.trail, improvements=before.improvements
            )
        key = command.key.astype(jnp.uint64)
        state = _begun(self.algorithm, problem, key, ledger, initial, self.capacity)
        if not self.algorithm.unsized()[1]:
            return state
        return self.algorithm.sized(state, command.population_size.astype(jnp.int32))

    def _run_inputs(self) -> tuple[Any, Any]:
        command = jax.ShapeDtypeStruct((len(Command._fields),), np.int64)
        return command, jax.ShapeDtypeStruct((self.initial_count, self.problem.size), np.uint8)

    def _in_seats(self, shapes: Any) -> Any:
        if self.seats is None:
            return shapes
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((self.seats, *a.shape), a.dtype), shapes)


def _begun(
    algorithm: Buffered,
    problem: Landscape,
    key: Array,
    ledger: Ledger,
    initial: Array,
    capacity: Capacity,
) -> Any:
    """A user's `init` may leave out the last two arguments."""
    takes = inspect.signature(algorithm.init).parameters.values()
    count = 5 if any(p.kind == p.VAR_POSITIONAL for p in takes) else len(takes)
    if count < 4 and len(initial):
        ledger = first_evaluations(problem, ledger, initial, key)
    arguments: tuple[Any, ...] = (problem, key, ledger, initial, capacity)
    state = algorithm.init(*arguments[: max(count, 3)])
    if not isinstance(getattr(state, "ledger", None), Ledger) or not hasattr(state, "_replace"):
        name = type(algorithm).__name__
        raise InputError(
            f"{name}.init must return a NamedTuple with the ledger in its field ledger"
        )
    return state


@functools.lru_cache(256)
def _shapes(structure: Any, leaves: tuple[Any, ...]) -> Landscape:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


@functools.lru_cache(256)
def _run_facts(layout: Layout) -> tuple[Any, list[str]]:
    """The shapes of one run's state, and the names of its statistics."""

    def trace() -> tuple[Any, list[str]]:
        found = jax.eval_shape(layout.first_state, layout.problem, *layout._run_inputs())
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)  # not weak
        return shapes, sorted(jax.eval_shape(layout.algorithm.statistics, shapes))

    return programs.fact(layout.name(), trace)
