"""The two compiled functions behind every solve: `start` a run, and `advance` it by a chunk."""

import dataclasses
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import loops, xla
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.engine.job import Job, Start, signature
from jaxlo.ledger import Ledger, Stop
from jaxlo.problems.base import Problem

_KEPT_PROGRAMS = 64
_SPARE_HISTORY = 1024


class Report(NamedTuple):
    """What the host learns of a run after each chunk. In batched mode, lanes come first."""

    counters: Any  # int64 [6]: stop, evaluations, NaNs, best score, history rows, steps taken
    full: Any  # bool [buffers]
    best_solution: Any  # uint8 [n]
    history: Any  # int64 [room, 2]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a program depends on. Seeds, limits and the problem's numbers are not among it."""

    algorithm: Algorithm
    problem: tuple[Any, ...]  # a signature
    initial_count: int
    capacity: Capacity
    lanes: int | None = None  # None for one run with no batch axis
    shared_problem: bool = True
    fused: bool = False  # whether to ask for a single CPU kernel

    @classmethod
    def of(cls, job: Job) -> "Layout":
        problem = job.problems[0]
        return cls(job.algorithm, signature(problem), job.initial.shape[1], job.algorithm.capacity(problem))

    def init(self, problem: Problem, start: Start) -> Any:
        room = 2 * self.algorithm.longest_step(problem) + self.initial_count + _SPARE_HISTORY
        ledger = Ledger.open(problem, start.budget, start.target, room)
        return self.algorithm.init(problem, start.key, ledger, start.initial, self.capacity)

    def start(self, problem: Problem, state: Any, start: Start, lane: Array) -> Any:
        """`state` with a new run in it. The old state is there to lend its memory."""
        def place(new: Any, old: Array) -> Array:
            if new is None:
                return old
            return new if self.lanes is None else loops.store(old, lane, new)

        fresh = self._kernel(lambda *args: self.algorithm.essentials(self.init(*args)))(problem, start)
        return jax.tree.map(place, fresh, state, is_leaf=lambda leaf: leaf is None)

    def advance(self, problem: Problem, state: Any, live: Array, limits: Array) -> tuple[Any, Report]:
        """Take steps. `limits` is int32 [2]: the most steps, and the fewest runs worth going on for."""
        if self.lanes is None:
            return self._kernel(self._advance_run)(problem, state, live, limits)
        axes = (None if self.shared_problem else 0, 0, 0, None)
        return self._kernel(loops.lockstep(self._advance_run, axes))(problem, state, live, limits)

    def start_arguments(self) -> tuple[Any, ...]:
        problem, start = self._one_problem(), self._one_start()
        return problem, self.state(), start, jax.ShapeDtypeStruct((), np.int32)

    def advance_arguments(self) -> tuple[Any, ...]:
        problem = self._one_problem() if self.shared_problem else self._in_lanes(self._one_problem())
        live = self._in_lanes(jax.ShapeDtypeStruct((), np.bool_))
        return problem, self.state(), live, jax.ShapeDtypeStruct((2,), np.int32)

    def state(self) -> Any:
        """The shapes of the state."""
        return self._in_lanes(_run_state(dataclasses.replace(self, lanes=None, shared_problem=True, fused=False)))

    def bytes_per_run(self) -> int:
        problem = self._one_problem()
        held = (dataclasses.replace(self, lanes=None).state(), () if self.shared_problem else problem)
        stored = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(held))
        return stored + self.algorithm.scratch_bytes(problem)

    def _advance_run(self, problem: Problem, state: Any, live: Array, limits: Array) -> tuple[Any, Report]:
        algorithm = self.algorithm
        last_safe_row = len(state.ledger.history) - algorithm.longest_step(problem)

        def going(loop: tuple[Array, Any]) -> Array:
            steps, state = loop
            wants = live & (state.ledger.stop == int(Stop.RUNNING))
            needs_host = jnp.any(algorithm.full(state)) | (state.ledger.improvements > last_safe_row)
            enough = (loops.lanes_where(wants) >= limits[1]) | (steps == 0)
            return wants & (steps < limits[0]) & enough & (loops.lanes_where(wants & needs_host) == 0)

        def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            return loop[0] + 1, algorithm.step(problem, loop[1])

        steps, state = loops.while_loop(going, step, (jnp.int32(0), state))
        ledger = state.ledger
        counters = (ledger.stop, ledger.evaluations, ledger.nans, ledger.best_score, ledger.improvements, steps)
        report = Report(
            jnp.stack([counter.astype(jnp.int64) for counter in counters]),
            algorithm.full(state),
            ledger.best_solution,
            ledger.history,
        )
        return state._replace(ledger=ledger._replace(improvements=jnp.int32(0))), report

    def _kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return xla.single_kernel(function) if self.fused else function

    def _one_problem(self) -> Problem:
        structure, leaves = self.problem
        return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])

    def _one_start(self) -> Start:
        scalars = (jax.ShapeDtypeStruct((), dtype) for dtype in (np.uint64, np.int64, np.int64))
        initial = jax.ShapeDtypeStruct((self.initial_count, self._one_problem().size), np.uint8)
        return Start(*scalars, initial)  # type: ignore[call-arg]

    def _in_lanes(self, shapes: Any) -> Any:
        lanes = () if self.lanes is None else (self.lanes,)
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(lanes + a.shape, a.dtype), shapes)


class Program(NamedTuple):
    start: Any
    advance: Any


_programs: OrderedDict[tuple[Layout, Any], Program] = OrderedDict()
_compiling = threading.Lock()


def compiled(layout: Layout, device: Any) -> Program:
    """The program for a layout on a device. The most recently used are kept."""
    with _compiling:
        if (layout, device) not in _programs:
            fused = device.platform == "cpu" and _fits_single_kernel(layout.problem)
            tuned = dataclasses.replace(layout, fused=fused)
            _programs[layout, device] = Program(
                _compile(tuned.start, tuned.start_arguments(), device),
                _compile(tuned.advance, tuned.advance_arguments(), device),
            )
        _programs.move_to_end((layout, device))
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
        return _programs[layout, device]


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], device: Any) -> Any:
    placement = jax.sharding.SingleDeviceSharding(device)
    jitted = jax.jit(
        function,
        in_shardings=placement,
        out_shardings=placement,
        donate_argnums=1,
        keep_unused=True,
    )
    return jitted.lower(*arguments).compile(compiler_options=xla.compiler_options(device))


@functools.lru_cache(_KEPT_PROGRAMS)
def _fits_single_kernel(problem_signature: tuple[Any, ...]) -> bool:
    structure, leaves = problem_signature
    problem = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    solution = jax.ShapeDtypeStruct((problem.size,), np.uint8)
    text = jax.jit(lambda p, x: p.score(x)).lower(problem, solution).as_text()
    return xla.fits_single_kernel(text)


@functools.lru_cache(_KEPT_PROGRAMS)
def _run_state(layout: Layout) -> Any:
    return jax.eval_shape(layout.init, layout._one_problem(), layout._one_start())
