"""The one function behind every solve: start the runs that are new, and advance all by a chunk."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import bits, loops
from jaxlo.algorithms.base import Algorithm, Capacity
from jaxlo.engine import devices
from jaxlo.engine.job import Job, signature
from jaxlo.ledger import Ledger, Stop
from jaxlo.problems.base import Problem
from jaxlo.problems.object_digests import object_digest
from jaxlo.problems.packages import is_jaxlos
from jaxlo.problems.subclasses import is_known_by_its_shapes
from jaxlo.storage import cache, programs, setting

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
    # The host may set both while the chunk runs. The loop reads them in turn, for a compiler would
    # move the read of a single one out of it.
    even_alarm: Any = 0
    odd_alarm: Any = 0


ALARM = slice(Order._fields.index("even_alarm"), None)


class Counters(NamedTuple):
    stop: Any
    evaluations: Any
    nans: Any
    best_score: Any
    improvements: Any
    steps: Any
    has_news: Any  # whether the best score or solution has changed
    solution_score: Any  # if so, that solution's, found anew


class Report(NamedTuple):
    """What the host learns of a run after a chunk.

    The first three travel as one int64 array. The others are fetched if there is news.
    """

    counters: Counters
    full: tuple[bool, ...]  # [buffers]
    statistics: dict[str, float]
    best_solution: np.ndarray | None = None  # uint8 [n]
    history: np.ndarray | None = None  # int64 [improvements, 2]
    solutions: np.ndarray | None = None  # uint8 [improvements, n], if they are recorded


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
            own_code=None if is_jaxlos(type(algorithm)) else object_digest(algorithm),
        )

    def name(self) -> str | None:
        """The same in every process, or None if only tracing tells what the program does."""
        if self.own_code or not is_known_by_its_shapes(self.problem) or not cache.folder():
            return None
        source = setting.own_source()
        return source and f"{source} {object_digest(self.algorithm)} {self!r}"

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
            _run_facts(dataclasses.replace(self, lanes=None, shared_problem=True))[0]
        )

    def bytes_per_run(self) -> int:
        state = dataclasses.replace(self, lanes=None).state()
        held = jax.tree.leaves((state, () if self.shared_problem else self.problem))
        stored = sum(math.prod(array.shape) * array.dtype.itemsize for array in held)
        return stored + self.algorithm.scratch_bytes(self.problem)

    def read_reports(
        self, rows: np.ndarray, lanes: list[int], ledger: Ledger, device: Any
    ) -> dict[int, Report]:
        """Of these lanes, from the rows int64 [lanes, fields] and the ledger on the device."""
        flags_at = len(Counters._fields)
        statistics_at = flags_at + len(self.capacity)
        counters = rows[:, :flags_at].tolist()
        flags = (rows[:, flags_at:statistics_at] != 0).tolist()
        statistics = rows.view(np.float64)[:, statistics_at:].tolist()
        reports = {
            lane: Report(
                Counters(*counters[lane]),
                tuple(flags[lane]),
                dict(zip(self._statistics, statistics[lane], strict=True)),
            )
            for lane in lanes
        }
        if news := {lane: r.counters for lane, r in reports.items() if r.counters.has_news}:
            most = max(own.improvements for own in news.values())

            def fetched(array: Array) -> np.ndarray:
                leading = devices.leading_rows(array, most, device)
                return leading[None] if self.lanes is None else leading

            best = np.asarray(ledger.best_solution).reshape(len(rows), -1)
            history = fetched(ledger.history)
            trail = None if ledger.trail is None else fetched(ledger.trail)
            for lane, own in news.items():
                count = own.improvements
                reports[lane] = reports[lane]._replace(
                    best_solution=best[lane].copy(),
                    history=history[lane, :count].copy(),
                    solutions=None if trail is None else self._unpacked(trail[lane, :count]),
                )
        return reports

    def _unpacked(self, genomes: np.ndarray) -> np.ndarray:
        """`problem.unpack` on the host, where it compiles nothing."""
        size, octets = self.problem.size, np.ascontiguousarray(genomes, "<u8").view(np.uint8)
        width = bits.widest(size, genomes.shape[-1])
        genes = octets[..., None] >> np.arange(0, 8, width, dtype=np.uint8) & 2**width - 1
        return genes.reshape(len(genomes), octets.shape[-1] * 8 // width)[:, :size]

    @functools.cached_property
    def _statistics(self) -> list[str]:
        return _run_facts(dataclasses.replace(self, lanes=None, shared_problem=True))[1]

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
            is_quiet = loops.load(packed_order, ALARM.start + (steps & 1)) == 0
            worthwhile = (is_quiet & (loops.lanes_where(wants) >= order.quorum)) | (steps == 0)
            return (
                wants
                & worthwhile
                & (steps < order.steps)
                & (loops.lanes_where(wants & needs_host) == 0)
            )

        def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            return loop[0] + 1, algorithm.step(problem, loop[1])

        kept_before = state.ledger.kept_score
        state = loops.when(order.fresh != 0, restart, state)
        steps, state = loops.while_loop(going, step, (jnp.int64(0), state))
        ledger = state.ledger
        has_news = (ledger.improvements > 0) | (
            (ledger.kept_score != kept_before) & (order.fresh == 0)
        )
        counters = Counters(
            ledger.stop,
            ledger.evaluations,
            ledger.nans,
            ledger.best_score,
            ledger.improvements,
            steps,
            has_news,
            _solution_score(problem, ledger, has_news),
        )
        statistics = (
            jax.lax.bitcast_convert_type(jnp.float64(value), jnp.int64)
            for _, value in sorted(algorithm.statistics(state).items())
        )
        parts = (*counters, algorithm.full(state), *statistics)
        report = jnp.concatenate([part.astype(jnp.int64).reshape(-1) for part in parts])
        return state._replace(ledger=ledger._replace(improvements=jnp.int32(0))), report

    def _run_inputs(self) -> tuple[Any, Any]:
        order = jax.ShapeDtypeStruct((len(Order._fields),), np.int64)
        return order, jax.ShapeDtypeStruct((self.initial_count, self.problem.size), np.uint8)

    def _in_lanes(self, shapes: Any) -> Any:
        if self.lanes is None:
            return shapes
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((self.lanes, *a.shape), a.dtype), shapes)


def _solution_score(problem: Problem, ledger: Ledger, is_wanted: Array) -> Array:
    """int64 []: the score of the kept solution. The user's Python is not called for this."""
    if "callback" in str(jax.make_jaxpr(problem.score)(ledger.best_solution)):
        return ledger.kept_score
    return loops.when(is_wanted, lambda _: problem.score(ledger.best_solution), ledger.kept_score)


@functools.lru_cache(256)
def _shapes(structure: Any, leaves: tuple[Any, ...]) -> Problem:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


@functools.lru_cache(256)
def _run_facts(layout: Layout) -> tuple[Any, list[str]]:
    """The shapes of one run's state, and the names of its statistics."""

    def trace() -> tuple[Any, list[str]]:
        found = jax.eval_shape(layout._init, layout.problem, *layout._run_inputs())
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), found)  # not weak
        return shapes, sorted(jax.eval_shape(layout.algorithm.statistics, shapes))

    return programs.fact(layout.name(), trace)
