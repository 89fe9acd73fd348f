"""The one function behind every solve: start the runs that are new, and advance all by a chunk."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Phased, completed
from jaxlo.core import loops
from jaxlo.engine.layout import ALARM, SPARE_HISTORY, Command, Counters, Layout
from jaxlo.ledger import Ledger, Stop
from jaxlo.problems.landscape import Landscape


def advance(
    layout: Layout, problem: Landscape, state: Any, commands: Array, initial: Array
) -> tuple[Any, Array]:
    """The next state, and int64 [places, fields]: a report for each command."""
    if layout.seats is None:
        return _advance_in_a_row(layout, problem, state, commands, initial)

    def advance_run(problem: Landscape, state: Any, command: Array, initial: Array) -> Any:
        alarm = functools.partial(loops.load, command)
        state, report = _advance_run(layout, problem, state, command, alarm, initial)
        return _with_history_read(state), report

    axes = (None if layout.shared_problem else 0, 0, 0, 0)
    return loops.lockstep(advance_run, axes)(problem, state, commands, initial)


def _advance_in_a_row(
    layout: Layout, problem: Landscape, whole: Any, commands: Array, initial: Array
) -> tuple[Any, Array]:
    """Each run that ends makes way for the next. One that has not begun reports zeros."""

    @loops.spread
    def advance_run(place: Array, part: Any, reports: Array) -> tuple[Any, Array]:
        alarm, command = functools.partial(loops.load, commands, 0), loops.load(commands, place)
        state, report = _advance_run(
            layout, problem, completed(part, whole), command, alarm, initial
        )
        if layout.places > 1:
            genes = jnp.pad(state.ledger.best_solution, (0, -problem.size % 8)).reshape(-1, 8)
            report = jnp.append(report, jax.lax.bitcast_convert_type(genes, jnp.int64))
        return _changing(layout, problem, state), loops.store(reports, place, report)

    @loops.spread
    def may_begin(place: Array, part: Any, _: Array) -> Array:
        ledger, is_live = part.ledger, loops.load(commands, place, 0) != 0
        follows = (ledger.stop != int(Stop.RUNNING)) & (ledger.improvements < SPARE_HISTORY)
        return (place == 0) | ((place < layout.places) & is_live & follows)

    width = len(Counters._fields) + len(layout.capacity) + len(layout.statistics)
    width += (layout.places > 1) * -(-problem.size // 8)
    start = _changing(layout, problem, whole), jnp.zeros((layout.places, width), jnp.int64)
    if layout.phase or layout.places == 1:
        part, reports = advance_run(jnp.int32(0), start)
    else:
        part, reports = loops.while_any(may_begin, advance_run, start)
    return _with_history_read(completed(part, whole)), reports


def _advance_run(
    layout: Layout,
    problem: Landscape,
    whole: Any,
    packed_command: Array,
    alarm: Callable[[Array], Array],
    initial: Array,
) -> tuple[Any, Array]:
    """The loops carry only the part of the state that changes in this phase."""
    algorithm, command, before = layout.algorithm, Command(*packed_command), whole.ledger
    last_safe_row = len(before.history) - algorithm.longest_step(problem)
    step: Callable[[Any], Any] = functools.partial(algorithm.step, problem)
    if isinstance(algorithm, Phased):
        step = algorithm.phases(problem)[layout.phase]

    def restart(old: Any) -> Any:
        new = algorithm.essentials(layout.first_state(problem, packed_command, initial, old.ledger))
        return completed(_changing(layout, problem, new), old)

    @loops.spread
    def going(steps: Array, part: Any) -> Array:
        state = completed(part, whole)
        is_busy = (command.live != 0) & (state.ledger.stop == int(Stop.RUNNING))
        needs_host = jnp.any(algorithm.full(state)) | (state.ledger.improvements > last_safe_row)
        is_quiet = alarm(ALARM.start + (steps & 1)) == 0
        is_worthwhile = (is_quiet & (loops.runs_where(is_busy) >= command.quorum)) | (steps == 0)
        return (
            is_busy
            & (_due(layout, problem, state) == layout.phase)
            & is_worthwhile
            & (steps < command.steps)
            & (loops.runs_where(is_busy & needs_host) == 0)
        )

    @loops.spread
    def take_step(steps: Array, part: Any) -> tuple[Array, Any]:
        return steps + 1, _changing(layout, problem, step(completed(part, whole)))

    part = _changing(layout, problem, whole)
    if layout.phase == 0:
        part = loops.when(command.fresh != 0, restart, part)
    steps, part = loops.while_loop(going, take_step, (jnp.int64(0), part))
    state = completed(part, whole)
    ledger = state.ledger
    has_news = (ledger.improvements > before.improvements) | (
        (ledger.kept_score != before.kept_score) & (command.fresh == 0)
    )
    counters = Counters(
        stop=ledger.stop,
        evaluations=ledger.evaluations,
        nans=ledger.nans,
        best_score=ledger.best_score,
        first_row=before.improvements,
        improvements=ledger.improvements - before.improvements,
        steps=steps,
        phase=_due(layout, problem, state),
        has_news=has_news,
        solution_score=_solution_score(problem, ledger, has_news),
    )
    statistics = (
        jax.lax.bitcast_convert_type(jnp.float64(value), jnp.int64)
        for _, value in sorted(algorithm.statistics(state).items())
    )
    fields = (*counters, algorithm.full(state), *statistics)
    return state, jnp.concatenate([field.astype(jnp.int64).reshape(-1) for field in fields])


def _due(layout: Layout, problem: Landscape, state: Any) -> Array:
    algorithm = layout.algorithm
    return algorithm.phase(problem, state) if isinstance(algorithm, Phased) else jnp.int32(0)


def _changing(layout: Layout, problem: Landscape, state: Any) -> Any:
    algorithm = layout.algorithm
    is_phased = isinstance(algorithm, Phased)
    return algorithm.changing(problem, state, layout.phase) if is_phased else state  # type: ignore[attr-defined]


def _with_history_read(state: Any) -> Any:
    return state._replace(ledger=state.ledger._replace(improvements=jnp.int32(0)))


def _solution_score(problem: Landscape, ledger: Ledger, is_wanted: Array) -> Array:
    """int64 []: the score of the kept solution. The user's Python is not called for this."""
    if "callback" in str(jax.make_jaxpr(problem.score)(ledger.best_solution)):
        return ledger.kept_score
    return loops.when(is_wanted, lambda _: problem.score(ledger.best_solution), ledger.kept_score)
