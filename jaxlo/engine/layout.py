"""The one function behind every solve: start the runs that are new, and advance all by a chunk."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import loops
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.engine.job import Job, signature
from jaxlo.ledger import Ledger, Stop
from jaxlo.problems.base import Problem

_SPARE_HISTORY = 1024


class Order(NamedTuple):
    """What the host tells a run before a chunk. It travels as one int64 array."""

    live: Any = 0
    fresh: Any = 0  # whether to start a new run, with the next four
    key: Any = 0
    budget: Any = 0
    target: Any = 0
    population_size: Any = 0  # 0 where the program has it built in
    steps: Any = 0  # the most to take
    quorum: Any = 0  # the fewest busy lanes worth going on for


class Counters(NamedTuple):
    stop: Any
    evaluations: Any
    nans: Any
    best_score: Any
    improvements: Any
    steps: Any


class Report(NamedTuple):
    """What the host learns of a run after a chunk. It travels as one int64 array."""

    counters: Counters
    full: np.ndarray  # bool [buffers]
    statistics: dict[str, float]
    best_solution: np.ndarray  # uint8 [n]
    history: np.ndarray  # int64 [improvements, 2]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a program depends on. Seeds, limits and the problem's numbers are not among it."""

    algorithm: Algorithm
    signature: tuple[Any, ...]  # the problem's
    initial_count: int
    capacity: Capacity
    record_solutions: bool
    lanes: int | None = None  # None for one run with no batch axis
    shared_problem: bool = True

    @classmethod
    def of(cls, job: Job) -> "Layout":
        problem, algorithm = job.problems[0], job.algorithm
        return cls(
            algorithm.unsized()[0],
            signature(problem),
            job.initial.shape[1],
            algorithm.capacity(problem),
            job.record_solutions,
        )

    @functools.cached_property
    def problem(self) -> Problem:
        """The shapes of one instance."""
        return _shapes(*self.signature)

    def advance(
        self, problem: Problem, state: Any, order: Array, initial: Array
    ) -> tuple[Any, Array]:
        if self.lanes is None:
            return self._advance_run(problem, state, order, initial)
        axes = (None if self.shared_problem else 0, 0, 0, 0)
        return loops.lockstep(self._advance_run, axes)(problem, state, order, initial)

    def arguments(self) -> tuple[Any, ...]:
        """The shapes of the arguments of `advance`."""
        problem = self.problem if self.shared_problem else self._in_lanes(self.problem)
        return problem, self.state(), *self._in_lanes(self._run_inputs())

    def state(self) -> Any:
        """The shapes of the state."""
        return self._in_lanes(
            _run_state(dataclasses.replace(self, lanes=None, shared_problem=True))
        )

    def bytes_per_run(self) -> int:
        state = dataclasses.replace(self, lanes=None).state()
        held = jax.tree.leaves((state, () if self.shared_problem else self.problem))
        stored = sum(math.prod(array.shape) * array.dtype.itemsize for array in held)
        return stored + self.algorithm.scratch_bytes(self.problem)

    def read_report(self, packed: np.ndarray) -> Report:
        flags_at = len(Counters._fields)
        statistics_at = flags_at + len(self.capacity)
        solution_at = statistics_at + len(self._statistics)
        statistics = packed[statistics_at:solution_at].view(np.float64).tolist()
        history_at = solution_at + self.problem.size
        counters = Counters(*packed[:flags_at].tolist())
        return Report(
            counters,
            packed[flags_at:statistics_at] != 0,
            dict(zip(self._statistics, statistics, strict=True)),
            packed[solution_at:history_at].astype(np.uint8),
            packed[history_at : history_at + 2 * counters.improvements].reshape(-1, 2).copy(),
        )

    @functools.cached_property
    def _statistics(self) -> list[str]:
        return _statistic_names(dataclasses.replace(self, lanes=None, shared_problem=True))

    def _init(self, problem: Problem, packed_order: Array, initial: Array) -> Any:
        order = Order(*packed_order)
        room = self.algorithm.longest_step(problem) + self.initial_count + _SPARE_HISTORY
        ledger = Ledger.open(problem, order.budget, order.target, room, self.record_solutions)
        key = order.key.astype(jnp.uint64)
        state = self.algorithm.init(problem, key, ledger, initial, self.capacity)
        if not self.algorithm.unsized()[1]:
            return state
        return self.algorithm.sized(state, order.population_size.astype(jnp.int32))

    def _advance_run(
        self, problem: Problem, state: Any, packed_order: Array, initial: Array
    ) -> tuple[Any, Array]:
        algorithm, order = self.algorithm, Order(*packed_order)
        last_safe_row = len(state.ledger.history) - algorithm.longest_step(problem)

        def restart(old: Any) -> Any:
            new = algorithm.essentials(self._init(problem, packed_order, initial))
            return jax.tree.map(
                lambda a, b: b if a is None else a, new, old, is_leaf=lambda a: a is None
            )

        def going(loop: tuple[Array, Any]) -> Array:
            steps, state = loop
            wants = (order.live != 0) & (state.ledger.stop == int(Stop.RUNNING))
            needs_host = jnp.any(algorithm.full(state)) | (
                state.ledger.improvements > last_safe_row
            )
            worthwhile = (loops.lanes_where(wants) >= order.quorum) | (steps == 0)
            return (
                wants
                & worthwhile
                & (steps < order.steps)
                & (loops.lanes_where(wants & needs_host) == 0)
            )

        def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            return loop[0] + 1, algorithm.step(problem, loop[1])

        state = loops.when(order.fresh != 0, restart, state)
        steps, state = loops.while_loop(going, step, (jnp.int64(0), state))
        ledger = state.ledger
        counters = Counters(
            ledger.stop,
            ledger.evaluations,
            ledger.nans,
            ledger.best_score,
            ledger.improvements,
            steps,
        )
        statistics = (
            jax.lax.bitcast_convert_type(jnp.float64(value), jnp.int64)
            for _, value in sorted(algorithm.statistics(state).items())
        )
        parts = (
            *counters,
            algorithm.full(state),
            *statistics,
            ledger.best_solution,
            ledger.history,
        )
        report = jnp.concatenate([part.astype(jnp.int64).reshape(-1) for part in parts])
        return state._replace(ledger=ledger._replace(improvements=jnp.int32(0))), report

    def _run_inputs(self) -> tuple[Any, Any]:
        order = jax.ShapeDtypeStruct((len(Order._fields),), np.int64)
        return order, jax.ShapeDtypeStruct((self.initial_count, self.problem.size), np.uint8)

    def _in_lanes(self, shapes: Any) -> Any:
        if self.lanes is None:
            return shapes
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((self.lanes, *a.shape), a.dtype), shapes)


@functools.lru_cache(256)
def _shapes(structure: Any, leaves: tuple[Any, ...]) -> Problem:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


@functools.lru_cache(256)
def _run_state(layout: Layout) -> Any:
    shapes = jax.eval_shape(layout._init, layout.problem, *layout._run_inputs())
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shapes)  # no weak types


@functools.lru_cache(256)
def _statistic_names(layout: Layout) -> list[str]:
    return sorted(jax.eval_shape(layout.algorithm.statistics, layout.state()))
