"""A group's pass through a sequence of trials, which is what climbing and mixing both are.

The narrow form takes one turn after another. The wide form scores the next several turns at once,
keeps them up to the first that is accepted, and enters the whole pass in the ledger afterwards.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import load
from jaxlo.ledger import Ledger, is_running
from jaxlo.population.donors import SEARCHING
from jaxlo.population.individuals import Individuals
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNSCORED

NEVER = -1  # in place of the turn at which a lane last changed
_MOST_LOG_BYTES = 2**28  # of one run; a longer pass stays narrow
_TURNS_BETWEEN_TESTS = 8  # for the end of a wide pass, at each of which a GPU waits for the host


class Search(NamedTuple):
    """What a proposal must find first, such as donors: int32 [lanes], SEARCHING until found."""

    begin: Callable[[Array, Array], Array]  # (turn, genomes)
    attempt: Callable[[Array, Array, Array, Array], Array]  # (turn, genomes, number, found)
    attempts: Array  # int32 []: after so many, it is given up


class Trials(NamedTuple):
    # (turn, genomes uint64 [words, lanes], when each lane last changed, what the search has found)
    # -> the bits to flip
    propose: Callable[[Array, Array, Array, Any], Array]
    count: Array  # int32 []: of turns  # type: ignore[assignment]
    most: int  # a bound on the count
    strict: Array | bool  # bool [lanes]: whether a lane takes only what is better
    search: Search | None = None
    horizon: int = 64  # the most candidates that are worth scoring at once


class Draft(NamedTuple):
    """Stands in for the ledger of one of several groups at work, and is entered later."""

    scores: tuple[Array, ...] = ()  # int64 [rows, lanes] each
    genomes: tuple[Array, ...] = ()  # uint64 [rows, words or more, lanes] each

    def afford(self, wanted: Array) -> Array:
        return wanted

    def afford_rows(self, scores: Array) -> Array:
        return scores

    def count_lanes(
        self, problem: Landscape, genomes: Array, scores: Array, asked: Array
    ) -> "Draft":
        return _enter(problem, self, jnp.where(asked, scores, UNSCORED)[None], genomes[None])


def try_in_turn(
    problem: Landscape, group: Individuals, trials: Trials, ledger: Ledger
) -> tuple[Individuals, Array, Ledger]:
    """Keep each proposal that is no worse. Also gives int32 [lanes]: when each last changed."""
    if groups_at_once(problem, len(group.scores), trials.most):
        return _look_ahead(problem, group, trials, ledger)
    Loop = tuple[Individuals, Array, Ledger]

    @loops.spread
    def take_turn(turn: Array, group: Individuals, latest: Array, ledger: Ledger) -> Loop:
        genomes, search, found = group.genomes, trials.search, None
        if search is not None:
            found = loops.for_range(
                0,
                search.attempts,
                functools.partial(search.attempt, turn, genomes),
                search.begin(turn, genomes),
                lambda found: jnp.any(found == SEARCHING),
            )
        changes = trials.propose(turn, genomes, latest, found)

        @loops.spread
        def evaluate(group: Individuals, latest: Array, ledger: Ledger) -> Loop:
            group, accepted, ledger = group.try_changes(problem, changes, trials.strict, ledger)
            return group, jnp.where(accepted, turn, latest), ledger

        return loops.when(bits.any_set(changes.reshape(-1)), evaluate, (group, latest, ledger))

    start = (group.remembering(problem), jnp.full_like(group.stalls, NEVER), ledger)
    group, latest, ledger = loops.for_range(0, trials.count, take_turn, start, is_running)
    return group._replace(memory=()), latest, ledger


def groups_at_once(problem: Landscape, lanes: int, turns: int) -> int:
    """How many groups can make a pass of so many turns side by side; 0 where passes are narrow."""
    if not loops.in_lockstep():
        return 0
    fitting = _MOST_LOG_BYTES // (8 * (problem.words + 1) * lanes * turns)
    return min(max(loops.breadth(problem.size) // lanes, 1), fitting)


def in_groups(
    problem: Landscape,
    work: Callable[[Array, Any], tuple[Individuals, Any]],
    count: int,
    ledger: Ledger,
) -> tuple[Individuals, Array, Ledger]:
    """`work(number, ledger)` for several independent groups at once, entered as if in turn.

    Gives the groups along a first axis, and int32 []: how many were entered. That is fewer than
    all if the history has no room for their improvements.
    """
    numbers = jnp.arange(count, dtype=jnp.int32)
    groups, draft = loops.side_by_side(lambda number: work(number, Draft()))(numbers)
    scores = jnp.concatenate(draft.scores, axis=1)
    _, length, lanes = scores.shape
    scores = scores.reshape(-1, lanes)

    def genome_at(row: Array, lane: Array) -> Array:
        (number, row), genome = jnp.divmod(row, length), jnp.zeros(problem.words, jnp.uint64)
        for log in draft.genomes:
            own = _logged(
                problem, log, number * log.shape[1] + jnp.clip(row, 0, log.shape[1] - 1), lane
            )
            genome, row = jnp.where(row >= 0, own, genome), row - log.shape[1]
        return genome

    bests = ledger.bests_by_row(scores)
    most_lines = lanes * jnp.sum((bests[1:] > bests[:-1]).reshape(count, -1), axis=1)
    fits = loops.running_sum(most_lines) <= len(ledger.history) - ledger.improvements
    entered = jnp.maximum(jnp.sum(fits, dtype=jnp.int32), 1)
    scores = jnp.where(jnp.repeat(numbers < entered, length)[:, None], scores, UNSCORED)
    return groups, entered, ledger.count_rows(problem, ledger.afford_rows(scores), genome_at)


class _Pass(NamedTuple):
    turn: Array  # int32 []: the next
    genomes: Array  # uint64 [words, lanes]
    scores: Array  # int64 [lanes]
    latest: Array  # int32 [lanes]
    attempt: Array  # int32 []: the number of the next in the search for the turns in sight
    found: Array  # int32 [depth, lanes]
    log: Array  # uint64 [turns, words + 1, lanes]: each candidate, and below it its score


def _look_ahead(
    problem: Landscape, group: Individuals, trials: Trials, ledger: Ledger
) -> tuple[Individuals, Array, Ledger]:
    (words, lanes), search = group.genomes.shape, trials.search
    depth = max(min(loops.breadth(problem.size), trials.horizon) // lanes, 1)
    offsets = jnp.arange(depth, dtype=jnp.int32)
    count = jnp.where(jnp.any(group.present), trials.count, 0)

    def is_accepted(new: Array, old: Array) -> Array:
        return jnp.where(trials.strict, new > old, new >= old) & (new != UNSCORED)

    def advance(_: Array, state: _Pass) -> _Pass:
        def propose(turn: Array, found: Array) -> tuple[Array, Array]:
            if search is not None:
                found = jnp.where(state.attempt == 0, search.begin(turn, state.genomes), found)
                found = search.attempt(turn, state.genomes, state.attempt, found)
            return trials.propose(turn, state.genomes, state.latest, found), found

        changes, found = loops.side_by_side(propose)(state.turn + offsets, state.found)
        asked = jax.vmap(bits.any_set)(changes) & (state.turn + offsets < count)[:, None]
        candidates = state.genomes[None] ^ changes
        in_lanes = jnp.swapaxes(candidates, 0, 1).reshape(words, -1)
        scores = problem.score_lanes(in_lanes, asked.reshape(-1)).reshape(asked.shape)
        scores = jnp.where(asked, scores, UNSCORED)
        accepted = jax.vmap(is_accepted, (0, None))(scores, state.scores)
        last: Any = 0
        if depth > 1:
            last = jnp.min(jnp.where(accepted, offsets[:, None], depth - 1))
        # Where a search must go on, the pass stays at its turn: no loop in here waits for it.
        stays: Any = False
        if search is not None:
            is_open = (found == SEARCHING) & (offsets <= last)[:, None]
            stays = jnp.any(is_open) & (state.attempt + 1 < search.attempts)
        taken = load(accepted, last) & ~jnp.bool_(stays)
        # The rows after `last` are void, and the next turn writes over them.
        rows = jnp.concatenate([candidates, scores.astype(jnp.uint64)[:, None]], axis=1)
        return _Pass(
            turn=jnp.where(stays, state.turn, jnp.minimum(state.turn + last + 1, count)),
            genomes=jnp.where(taken[None, :], load(candidates, last), state.genomes),
            scores=jnp.where(taken, load(scores, last), state.scores),
            latest=jnp.where(taken, state.turn + last, state.latest),
            attempt=jnp.where(stays, state.attempt + 1, 0),
            found=found,
            log=loops.store_rows(state.log, state.turn, rows),
        )

    # Any filling will do. With zeros, XLA would share them between two passes, and copy them.
    log = jnp.full((trials.most + depth, words + 1, lanes), count, jnp.uint64)
    zero, never = jnp.int32(0), jnp.full(lanes, NEVER, jnp.int32)
    log = loops.while_any(
        lambda _, state: state.turn < count,
        lambda _, state: loops.repeat(_TURNS_BETWEEN_TESTS, advance, state),
        _Pass(zero, group.genomes, group.scores, never, zero, jnp.tile(never, (depth, 1)), log),
    ).log

    # The result is read from the trials that the ledger admits, so no other leaves a trace.
    turns = jnp.arange(len(log), dtype=jnp.int32)[:, None]
    scores = ledger.afford_rows(jnp.where(turns < count, log[:, words].astype(jnp.int64), UNSCORED))
    top = jnp.max(scores, axis=0)
    is_changed = is_accepted(top, group.scores)
    # A strict lane ends with the first of its best candidates, and another with the last.
    signed = jnp.where(trials.strict, -turns, turns)
    latest = jnp.abs(jnp.max(jnp.where(scores == top[None, :], signed, -len(log)), axis=0))
    reached = jax.vmap(functools.partial(_logged, problem, log), out_axes=1)(
        latest, jnp.arange(lanes, dtype=jnp.int32)
    )
    return (
        group.overlaid(group._replace(genomes=reached, scores=top, present=is_changed)),
        jnp.where(is_changed, latest, NEVER),
        _enter(problem, ledger, scores, log),
    )


def _enter(problem: Landscape, ledger: Any, scores: Array, log: Array) -> Any:
    if isinstance(ledger, Draft):
        return Draft((*ledger.scores, scores), (*ledger.genomes, log))
    return ledger.count_rows(problem, scores, functools.partial(_logged, problem, log))


def _logged(problem: Landscape, log: Array, row: Array, lane: Array) -> Array:
    """uint64 [words] of a log [..., words or more, lanes]. Flatly, or XLA would transpose it."""
    height, lanes = log.shape[-2:]
    words = jnp.arange(problem.words, dtype=jnp.int32)
    return loops.gather(log.reshape(-1), (row * height + words) * lanes + lane)
