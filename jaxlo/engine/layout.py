"""The one function behind every solve: start the runs that are new, and advance all by a chunk."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import bits, loops
from jaxlo.algorithms.base import Algorithm, Capacity, Phased, completed
from jaxlo.engine import devices
from jaxlo.engine.job import Job, signature
from jaxlo.ledger import Ledger, Stop
from jaxlo.problems.base import Problem
from jaxlo.problems.object_digests import object_digest
from jaxlo.problems.packages import is_jaxlos
from jaxlo.problems.subclasses import is_known_by_its_shapes
from jaxlo.storage import cache, programs, setting

_SPARE_HISTORY = 4096
# A call from Python costs as much as a short run, so a thread may hand over several runs at once.
_RUNS_IN_A_ROW, _MOST_GENES_IN_A_ROW = 16, 4096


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
    first_row: Any  # of the history; runs in a row share it
    improvements: Any
    steps: Any
    phase: Any  # the one that is due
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
    phase: int = 0  # of a Phased algorithm: the one that this program runs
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
            return self._advance_in_a_row(problem, state, order, initial)

        def advance_run(problem: Problem, state: Any, order: Array, initial: Array) -> Any:
            alarm = functools.partial(loops.load, order)
            state, report = self._advance_run(problem, state, order, alarm, initial)
            return _with_history_read(state), report

        axes = (None if self.shared_problem else 0, 0, 0, 0)
        return loops.lockstep(advance_run, axes)(problem, state, order, initial)

    @property
    def places(self) -> int:
        """For orders: of runs side by side, or else one after another."""
        return self.lanes or (_RUNS_IN_A_ROW if self.problem.size <= _MOST_GENES_IN_A_ROW else 1)

    def arguments(self) -> tuple[Any, ...]:
        """The shapes of the arguments of `advance`."""
        problem = self.problem if self.shared_problem else self._in_lanes(self.problem)
        orders = jax.ShapeDtypeStruct((self.places, len(Order._fields)), np.int64)
        return problem, self.state(), orders, self._in_lanes(self._run_inputs()[1])

    def state(self) -> Any:
        """The shapes of the state."""
        return self._in_lanes(_run_facts(self._of_one_run)[0])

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
        solution_at = statistics_at + len(self._statistics)
        counters = [Counters(*row) for row in rows[lanes, :flags_at].tolist()]
        flags = (rows[lanes, flags_at:statistics_at] != 0).tolist()
        statistics = rows.view(np.float64)[lanes, statistics_at:solution_at].tolist()
        reports = {
            lane: Report(own, tuple(full), dict(zip(self._statistics, values, strict=True)))
            for lane, own, full, values in zip(lanes, counters, flags, statistics, strict=True)
        }
        if news := {lane: r.counters for lane, r in reports.items() if r.counters.has_news}:
            most = max(own.first_row + own.improvements for own in news.values())
            best = rows[:, solution_at:].view(np.uint8)[:, : self.problem.size]
            if not best.size:
                best = np.asarray(ledger.best_solution).reshape(len(rows), -1)
            history = devices.leading_rows(ledger.history, most, device)
            trail = (
                None if ledger.trail is None else devices.leading_rows(ledger.trail, most, device)
            )
            for lane, own in news.items():
                lines = slice(own.first_row, own.first_row + own.improvements)
                place = lines if self.lanes is None else (lane, lines)
                reports[lane] = reports[lane]._replace(
                    best_solution=best[lane].copy(),
                    history=history[place].copy(),
                    solutions=None if trail is None else self._unpacked(trail[place]),
                )
        return reports

    def _unpacked(self, genomes: np.ndarray) -> np.ndarray:
        """`problem.unpack` on the host, where it compiles nothing."""
        size, octets = self.problem.size, np.ascontiguousarray(genomes, "<u8").view(np.uint8)
        width = bits.widest(size, genomes.shape[-1])
        genes = octets[..., None] >> np.arange(0, 8, width, dtype=np.uint8) & 2**width - 1
        return genes.reshape(len(genomes), octets.shape[-1] * 8 // width)[:, :size]

    @property
    def _of_one_run(self) -> "Layout":
        return dataclasses.replace(self, lanes=None, shared_problem=True, phase=0)

    @functools.cached_property
    def _statistics(self) -> list[str]:
        return _run_facts(self._of_one_run)[1]

    def _init(
        self, problem: Problem, packed_order: Array, initial: Array, before: Ledger | None = None
    ) -> Any:
        """The history goes on in that of the run `before`."""
        order = Order(*packed_order)
        room = self.algorithm.longest_step(problem) + self.initial_count + _SPARE_HISTORY
        ledger = Ledger.open(problem, order.budget, order.target, room, self.record_solutions)
        if before is not None:
            ledger = ledger._replace(
                history=before.history, trail=before.trail, improvements=before.improvements
            )
        key = order.key.astype(jnp.uint64)
        state = self.algorithm.init(problem, key, ledger, initial, self.capacity)
        if not self.algorithm.unsized()[1]:
            return state
        return self.algorithm.sized(state, order.population_size.astype(jnp.int32))

    def _advance_in_a_row(
        self, problem: Problem, state: Any, orders: Array, initial: Array
    ) -> tuple[Any, Array]:
        """Each run that ends makes way for the next. One that has not begun reports zeros."""
        Row = tuple[Any, Array]  # what changes of the state, and the reports

        def advance_run(place: Array, row: Row) -> Row:
            alarm = functools.partial(loops.load, orders, 0)
            own, report = self._advance_run(
                problem, completed(row[0], state), loops.load(orders, place), alarm, initial
            )
            if self.places > 1:
                genes = jnp.pad(own.ledger.best_solution, (0, -problem.size % 8)).reshape(-1, 8)
                report = jnp.append(report, jax.lax.bitcast_convert_type(genes, jnp.int64))
            return self._changing(problem, own), loops.store(row[1], place, report)

        def may_begin(place: Array, row: Row) -> Array:
            ledger, is_live = row[0].ledger, loops.load(orders, place, 0) != 0
            follows = (ledger.stop != int(Stop.RUNNING)) & (ledger.improvements < _SPARE_HISTORY)
            return (place == 0) | ((place < self.places) & is_live & follows)

        width = len(Counters._fields) + len(self.capacity) + len(self._statistics)
        width += (self.places > 1) * -(-problem.size // 8)
        row = self._changing(problem, state), jnp.zeros((self.places, width), jnp.int64)
        if self.phase or self.places == 1:
            own, reports = advance_run(jnp.int32(0), row)
        else:
            own, reports = loops.while_any(may_begin, advance_run, row)
        return _with_history_read(completed(own, state)), reports

    def _advance_run(
        self,
        problem: Problem,
        state: Any,
        packed_order: Array,
        alarm: Callable[[Array], Array],
        initial: Array,
    ) -> tuple[Any, Array]:
        algorithm, order = self.algorithm, Order(*packed_order)
        last_safe_row = len(state.ledger.history) - algorithm.longest_step(problem)

        def restart(old: Any) -> Any:
            new = algorithm.essentials(self._init(problem, packed_order, initial, old.ledger))
            return completed(self._changing(problem, new), old)

        def going(loop: tuple[Array, Any]) -> Array:
            steps, state = loop[0], completed(loop[1], whole)
            is_busy = (order.live != 0) & (state.ledger.stop == int(Stop.RUNNING))
            wants = is_busy & (self._due(problem, state) == self.phase)
            needs_host = jnp.any(algorithm.full(state)) | (
                state.ledger.improvements > last_safe_row
            )
            is_quiet = alarm(ALARM.start + (steps & 1)) == 0
            worthwhile = (is_quiet & (loops.lanes_where(is_busy) >= order.quorum)) | (steps == 0)
            return (
                wants
                & worthwhile
                & (steps < order.steps)
                & (loops.lanes_where(is_busy & needs_host) == 0)
            )

        def step(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            state = completed(loop[1], whole)
            if isinstance(algorithm, Phased):
                return loop[0] + 1, self._changing(
                    problem, algorithm.phases(problem)[self.phase](state)
                )
            return loop[0] + 1, algorithm.step(problem, state)

        kept_before, first_row, whole = state.ledger.kept_score, state.ledger.improvements, state
        state = self._changing(problem, state)
        if self.phase == 0:
            state = loops.when(order.fresh != 0, restart, state)
        steps, state = loops.while_loop(going, step, (jnp.int64(0), state))
        state = completed(state, whole)
        ledger = state.ledger
        has_news = (ledger.improvements > first_row) | (
            (ledger.kept_score != kept_before) & (order.fresh == 0)
        )
        counters = Counters(
            ledger.stop,
            ledger.evaluations,
            ledger.nans,
            ledger.best_score,
            first_row,
            ledger.improvements - first_row,
            steps,
            self._due(problem, state),
            has_news,
            _solution_score(problem, ledger, has_news),
        )
        statistics = (
            jax.lax.bitcast_convert_type(jnp.float64(value), jnp.int64)
            for _, value in sorted(algorithm.statistics(state).items())
        )
        parts = (*counters, algorithm.full(state), *statistics)
        report = jnp.concatenate([part.astype(jnp.int64).reshape(-1) for part in parts])
        return state, report

    def _due(self, problem: Problem, state: Any) -> Array:
        is_phased = isinstance(self.algorithm, Phased)
        return self.algorithm.phase(problem, state) if is_phased else jnp.int32(0)  # type: ignore[attr-defined]

    def _changing(self, problem: Problem, state: Any) -> Any:
        is_phased = isinstance(self.algorithm, Phased)
        return self.algorithm.changing(problem, state, self.phase) if is_phased else state  # type: ignore[attr-defined]

    def _run_inputs(self) -> tuple[Any, Any]:
        order = jax.ShapeDtypeStruct((len(Order._fields),), np.int64)
        return order, jax.ShapeDtypeStruct((self.initial_count, self.problem.size), np.uint8)

    def _in_lanes(self, shapes: Any) -> Any:
        if self.lanes is None:
            return shapes
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((self.lanes, *a.shape), a.dtype), shapes)


def _with_history_read(state: Any) -> Any:
    return state._replace(ledger=state.ledger._replace(improvements=jnp.int32(0)))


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
