"""Constraint weighting: a tabu search whose weights adapt, so that no penalty has to be chosen.

It makes moves of positive merit while there are any. At a local optimum the broken rows gain
weight, and so does the objective if it is no better than the best feasible value. A move that mends
a broken row is then forced, or if all hold, one that helps the objective. Each descent starts from
unit propagation, and has one of a few styles.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.algorithms.base import Buffered, Capacity
from jaxlo.algorithms.settings import check_switches
from jaxlo.core import loops, rng
from jaxlo.core.errors import InputError
from jaxlo.core.loops import load, store
from jaxlo.ledger import Ledger
from jaxlo.operators.partition import crossed_with_best
from jaxlo.operators.propagation import propagated
from jaxlo.operators.start import first_evaluations, given_starts
from jaxlo.operators.weighting import HARD, SOFT, Merits, Moves, Weighted
from jaxlo.problems.constraints.guides import guide_of
from jaxlo.problems.constraints.relaxation import FRACTION_BITS
from jaxlo.problems.constraints.rows import COARSE_BITS
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.units import UNREACHABLE, UNSCORED

_SAMPLED, _SCANNED, _MOST_MEMBERS = 32, 128, 256  # of the listed moves, of all, and of a row's
_FIRST_WEIGHT, _HEAVIEST, _LIGHTENING = 2**10, 2**30, 8  # the last is a shift
_STEP_LOOKS, _EFFORT = 2**13, 2**22


class Style(NamedTuple):
    lagrangian: Any  # in 64ths: how much of a hard row's gain in weight goes to its multiplier
    tenure: Any  # a move cannot be undone for up to so many moves
    rate: Any  # the objective's weight grows by 2^-rate at a time
    greed: Any  # and starts as so many 64ths of that of a row
    wanders: Any  # whether a move out of a feasible solution may also harm the objective


_STYLES = np.array(
    [
        Style(0, 3, 10, 1, True),
        Style(32, 3, 10, 64, False),
        Style(0, 0, 10, 16, False),
        Style(63, 3, 10, 640, False),
        Style(52, 3, 10, 6400, True),
        Style(16, 6, 7, 2000, True),
    ]
)


class Best(NamedTuple):
    """Of one descent, by the guide."""

    solution: Array  # uint8 [n]; out of date while the search is at a new best
    violation: Array  # int64 []
    value: Array  # int64 []
    is_here: Array  # bool []: whether the search is there
    found_at: Array  # int64 []: by the clock


class Search(NamedTuple):
    weighted: Weighted
    free_from: Array  # int64 [moves]: the move from which each is not tabu
    clock: Array  # int64 []: moves
    looks: Array  # int64 []: candidates
    level: Array  # int64 []: the objective's weight, in the units of the rows'
    cursor: Array  # int32 []: of the scan over all moves
    best: Best


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    search: Search
    unit: Array  # float64 []: one over a typical gain of the objective
    patience: Array  # int64 []: the moves with no gain that end a short descent
    descents: Array  # int32 []: that have begun
    style: Array  # int32 []
    leader: Array  # int32 []: the style that found the best solution
    has_start: Array  # bool []: whether initial solutions were given


class _Choice(NamedTuple):
    move: Array  # int32 []; -1 for none
    merit: Array  # int64 []
    free_from: Array  # int64 []
    looks: Array  # int64 []


@dataclasses.dataclass(frozen=True, kw_only=True)
class Weighting(Buffered):
    recombine: bool = False  # whether each descent's result is crossed with the best solution

    def __post_init__(self) -> None:
        check_switches(self, "recombine")

    def check(self, problem: Landscape, initial_count: int) -> None:
        if not problem.has_structure:
            raise InputError(
                f"weighting needs to know the terms and the constraints, and {problem.name} hides "
                "some; use the algorithm 'auto'"
            )

    def takes_guides(self) -> bool:
        return True

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        start_key, key = rng.split(rng.as_key(key))
        ledger, moves = first_evaluations(problem, ledger, initial, start_key), _moves(problem)
        solution, zero, first = ledger.best_solution, jnp.int64(0), jnp.int32(0)
        best = Best(solution, zero, zero, jnp.bool_(False), zero)
        free_from = jnp.zeros(moves.count, jnp.int64)
        search = Search(moves.blank(solution), free_from, zero, zero, zero, first, best)
        has_start = jnp.bool_(len(given_starts(problem, initial)) > 0)
        return State(
            ledger, key, search, jnp.float64(1), _patience(moves), first, first, first, has_start
        )

    def step(self, problem: Landscape, state: State) -> State:
        moves, search = _moves(problem), state.search
        entries = moves.rows.starts[-1].astype(jnp.int64) + problem.size
        is_over = search.clock - search.best.found_at >= state.patience * _luby(state.descents)
        if self.recombine:
            state = loops.when(
                is_over & (state.descents > 0), lambda s: _recombined(problem, s), state
            )
        is_due = is_over | (search.level > _HEAVIEST)
        state = loops.when(is_due, lambda s: _prepared(problem, s, is_over), state)
        return loops.when(state.ledger.running, lambda s: _searched(problem, s, entries), state)

    def longest_step(self, problem: Landscape) -> int:
        return 2


def _moves(problem: Landscape) -> Moves:
    return Moves(*guide_of(problem))


def _patience(moves: Moves) -> Array:
    """For about an equal effort: a move updates all the members of its gene's rows."""
    size, lengths = moves.objective.size, jnp.diff(moves.rows.starts).astype(jnp.int64)
    return jnp.minimum(_EFFORT // (jnp.sum(lengths**2) // size + 64), 64 * size) + 4 * size


def _luby(descents: Array) -> Array:
    """1, 2, 1, 4, ... for each round of the styles, and 0 before the first descent."""
    rounds = -(-descents // (2 * len(_STYLES)))
    return rounds & -rounds


def _recombined(problem: Landscape, state: State) -> State:
    tracker = problem.track(state.search.best.solution)
    return state._replace(ledger=crossed_with_best(problem, tracker, state.ledger))


def _prepared(problem: Landscape, state: State, restarts: Array) -> State:
    """For a new descent, or else with all weights made lighter alike."""
    moves, search = _moves(problem), state.search
    rows, here = moves.rows, search.weighted.tracker.solution
    solution = loops.when(restarts, lambda _: _start(problem, state), here)
    # Every other descent has the leader's style.
    turn = jnp.where(state.descents & 1, state.leader, state.descents // 2 % len(_STYLES))
    turn = jnp.where(state.descents == 1, 1, turn)
    style = jnp.where(restarts, turn, state.style)
    first = jnp.where(rows.prices > 0, 0, rows.norms * _FIRST_WEIGHT)
    weights = jnp.where(
        restarts, jnp.stack([first, 0 * first], axis=1), search.weighted.weights >> _LIGHTENING
    )
    greed = Style(*load(_STYLES, style)).greed
    level = jnp.where(restarts, greed * _FIRST_WEIGHT >> 6, search.level >> _LIGHTENING)
    weighted = moves.rebuilt(solution, weights, _worth(level, state.unit))
    unit = jnp.where(state.descents == 0, 1 / weighted.standing.gains.typical(), state.unit)
    start = weighted.standing.violation, moves.value(weighted), restarts, search.clock + 1
    best = loops.select(restarts, Best(search.best.solution, *start), search.best)
    return state._replace(
        search=search._replace(
            weighted=weighted._replace(worth=_worth(level, unit)), level=level, best=best
        ),
        unit=unit,
        descents=state.descents + restarts,
        style=style,
    )


def _start(problem: Landscape, state: State) -> Array:
    """In turn: what the objective likes, the best solution, and a random one. Each is repaired.

    The relaxation's optimum, rounded at random, takes the first of these turns if it is known.
    """
    (objective, rows), best = guide_of(problem), state.ledger.best_solution
    wish_key, order_key = rng.split(rng.fold(state.key, -1))
    kind = (state.descents + state.descents // 6) % 3
    random = rng.solution(wish_key, jnp.asarray(objective.alphabet))
    is_given = (state.descents == 0) & state.has_start
    wishes = jnp.where((kind == 1) | is_given, best, random)
    is_greedy = (kind == 0) & ~is_given
    if relaxation := getattr(problem, "relaxation", None):
        fractions = rng.solution(wish_key, jnp.full(objective.size, 2**FRACTION_BITS))
        rounded = ((relaxation.optimum + fractions) >> FRACTION_BITS).astype(jnp.uint8)
        is_known = relaxation.optimum[0] >= 0
        wishes, is_greedy = jnp.where(is_greedy & is_known, rounded, wishes), is_greedy & ~is_known
    if not objective.binary:
        return wishes
    tracker = objective.track(wishes)

    def improve(gene: Array, liked: Array) -> Array:
        other = 1 - load(wishes, gene)
        gains = objective.probe(tracker, gene, other) > objective.tracked_score(tracker)
        return store(liked, gene, jnp.where(gains, other, 1 - other))

    liked = loops.for_range(0, objective.size * is_greedy, improve, wishes)
    return propagated(rows, liked, order_key)


def _worth(level: Array, unit: Array) -> Array:
    return (level << COARSE_BITS).astype(jnp.float64) * unit


def _searched(problem: Landscape, state: State, entries: Array) -> State:
    """Some moves. If they have led to the descent's best solution, that is evaluated."""
    moves, ledger, before = _moves(problem), state.ledger, state.search
    last = before.looks + ledger.last - ledger.evaluations - 1  # one is kept for that solution
    last = jnp.where(last < before.looks, UNREACHABLE, last)
    end = jnp.minimum(before.looks + jnp.maximum(_STEP_LOOKS, entries), last)
    walker = _Walker(moves, Style(*load(_STYLES, state.style)), state.unit, last)

    def advance(search: Search) -> Search:
        return walker.advance(search, rng.fold(state.key, search.looks + 1))

    search = loops.while_loop(lambda s: (s.looks < end) & (s.level <= _HEAVIEST), advance, before)
    is_new = search.best.found_at > before.clock
    solution = jnp.where(
        search.best.is_here, search.weighted.tracker.solution, search.best.solution
    )
    counted = ledger._replace(evaluations=ledger.evaluations + search.looks - before.looks)
    counted = loops.when(
        is_new | (search.looks == last),
        lambda ledger: ledger.evaluate(problem, problem.pack(solution))[1],
        counted,
    )
    best = search.best._replace(solution=solution, is_here=jnp.bool_(False))
    return state._replace(
        ledger=counted,
        key=rng.fold(state.key, 0),
        search=search._replace(best=best),
        leader=jnp.where(counted.best_score > ledger.best_score, state.style, state.leader),
    )


@dataclasses.dataclass(frozen=True)
class _Walker:
    moves: Moves
    style: Style
    unit: Array
    last_look: Array  # int64 []: by the budget

    def advance(self, search: Search, key: Array) -> Search:
        """One move, if there is any to make."""
        sample_key, escape_key, tenure_key = rng.split(key, 3)
        search, choice = self._sample(search, sample_key)
        search, choice = loops.when(
            choice.move < 0,
            loops.spread(lambda search, choice: self._escape(search, choice, escape_key)),
            (search, choice),
        )
        looks = jnp.maximum(choice.looks, search.looks + 1)
        search = search._replace(looks=looks, clock=search.clock + 1)
        return loops.when(
            choice.move >= 0, lambda s: self._make(s, choice.move, tenure_key), search
        )

    def _consider(
        self, search: Search, choice: _Choice, move: Array, merits: Merits, is_wanted: Array
    ) -> _Choice:
        """Each move that is compared is an evaluation. Of equals, the oldest is chosen."""
        free_from, solution = load(search.free_from, move), search.weighted.tracker.solution
        is_seen = is_wanted & (choice.looks < self.last_look)
        is_seen &= (free_from <= search.clock) & self.moves.is_possible(solution, move)
        is_seen = loops.staged(lambda: is_seen)
        merit = merits.of(move)
        wins = (merit > choice.merit) | ((merit == choice.merit) & (free_from < choice.free_from))
        wins = loops.staged(lambda: wins & is_seen)
        better = _Choice(move, merit, free_from, choice.looks)
        return loops.select(wins, better, choice)._replace(looks=choice.looks + is_seen)

    def _sample(self, search: Search, key: Array) -> tuple[Search, _Choice]:
        """The best of some listed moves. Those that have lost their merit leave the list."""
        weighted = search.weighted
        count = weighted.standing.gains.merits.count
        takes_all = count <= _SAMPLED

        @loops.spread
        def look(turn: Array, seen: Array, merits: Merits, choice: _Choice) -> Any:
            place = jnp.where(
                takes_all, count - 1 - turn, rng.below(rng.fold(key, turn), merits.count)
            )
            move = loops.staged(load, merits.listed, place)
            is_good = loops.staged(lambda: merits.of(move) > 0)
            choice = self._consider(search, choice, move, merits, is_good)
            return turn + 1, seen + is_good, merits.kept_if(is_good, place), choice

        @loops.spread
        def goes_on(turn: Array, seen: Array, merits: Merits, _: _Choice) -> Array:
            return jnp.where(takes_all, turn < count, (seen < _SAMPLED) & (merits.count > 0))

        none = _Choice(jnp.int32(-1), jnp.int64(UNSCORED), jnp.int64(0), search.looks)
        start = jnp.int32(0), jnp.int32(0), weighted.standing.gains.merits, none
        *_, merits, choice = loops.while_loop(goes_on, look, start)
        return search._replace(
            weighted=weighted.with_gains(weighted.standing.gains._replace(merits=merits))
        ), choice

    def _escape(self, search: Search, choice: _Choice, key: Array) -> tuple[Search, _Choice]:
        rows, broken = self.moves.rows, search.weighted.standing.broken
        is_feasible, best = broken.counts[HARD] == 0, search.best
        kind = jnp.where(is_feasible, SOFT, HARD).astype(jnp.int32)
        count = load(broken.counts, kind)
        gain = jnp.maximum(_FIRST_WEIGHT, search.level >> self.style.rate)

        def weigh(place: Array, weighted: Weighted) -> Weighted:
            row = load(broken.rows, kind, place)
            whole, price = gain * load(rows.norms, row), load(rows.prices, row)
            soft = (whole.astype(jnp.float64) * (price * self.unit)).astype(jnp.int64)
            part = jnp.where(is_feasible, 0, whole * self.style.lagrangian >> 6)
            is_low = load(weighted.standing.activities, row) < load(rows.lower, row)
            weight = jnp.where(is_feasible, soft, whole - part)
            return self.moves.reweighted(weighted, row, weight, jnp.where(is_low, -part, part))

        weighted = loops.for_range(0, count, weigh, search.weighted)
        lags = (best.violation == 0) & (self.moves.value(weighted) <= best.value)
        level = search.level + lags * (1 + (search.level >> self.style.rate))
        weighted = weighted._replace(worth=_worth(level, self.unit))
        search = search._replace(weighted=weighted, level=level)

        row_key, member_key = rng.split(key)
        mends = (count > 0) & (~is_feasible | (key & 1 == 1))
        scan = loops.spread(lambda search, choice: self._scan(search, choice, ~mends))
        search, choice = loops.when(lags | is_feasible, scan, (search, choice))
        row = load(broken.rows, kind, rng.below(row_key, count))
        return search, self._mend(search, choice, row, mends, member_key)

    def _scan(self, search: Search, choice: _Choice, chooses: Array) -> tuple[Search, _Choice]:
        """Goes round all moves, and brings their merits up to the objective's weight."""
        weighted, total = search.weighted, self.moves.count
        length = min(_SCANNED, total)
        first = jnp.minimum(search.cursor, total - length)
        gains = weighted.standing.gains.renewed(first, length, weighted.worth)

        def choose(choice: _Choice) -> _Choice:
            places = jnp.arange(length, dtype=jnp.int32)
            gain, cells, free_from = (
                loops.load_run(part, (first,), length)
                for part in (gains.objective, gains.merits.cells, search.free_from)
            )
            is_seen = ((gain > 0) | (self.style.wanders != 0)) & (free_from <= search.clock)
            is_seen &= places < self.last_look - choice.looks
            is_seen &= jax.vmap(self.moves.is_possible, (None, 0))(
                weighted.tracker.solution, first + places
            )
            merits = loops.staged(lambda: jnp.where(is_seen, cells >> 1, UNSCORED))
            ranks = jnp.where(merits == jnp.max(merits), free_from * length + places, UNREACHABLE)
            seen = jnp.sum(merits > UNSCORED)
            move = jnp.where(seen > 0, first + (jnp.min(ranks) % length).astype(jnp.int32), -1)
            return choice._replace(move=move, looks=choice.looks + seen)

        cursor = jnp.where(first + length < total, first + length, 0)
        search = search._replace(weighted=weighted.with_gains(gains), cursor=cursor)
        return search, loops.when(chooses, choose, choice)

    def _mend(
        self, search: Search, choice: _Choice, row: Array, is_due: Array, key: Array
    ) -> _Choice:
        """The best move that takes a broken row towards its bounds."""
        rows, weighted = self.moves.rows, search.weighted
        first, end = load(rows.starts, row), load(rows.starts, row + 1)
        is_low = load(weighted.standing.activities, row) < load(rows.lower, row)

        def look(place: Array, choice: _Choice) -> _Choice:
            gene, coefficient = load(
                rows.members, jnp.where(place < end, place, place - end + first)
            )
            is_up = (coefficient > 0) == is_low
            move = self.moves.toward(gene.astype(jnp.int32), is_up)
            helps = (self.moves.step(weighted.tracker.solution, move) > 0) == is_up
            return self._consider(search, choice, move, weighted.standing.gains.merits, helps)

        start = first + rng.below(key, end - first)
        length = jnp.where(is_due, jnp.minimum(end - first, _MOST_MEMBERS), 0)
        return loops.for_range(start, start + length, look, choice)

    def _make(self, search: Search, move: Array, key: Array) -> Search:
        moves, best = self.moves, search.best
        gene = moves.gene(move)
        old = loops.staged(load, search.weighted.tracker.solution, gene)
        weighted = moves.made(search.weighted, move)
        violation, value = weighted.standing.violation, moves.value(weighted)
        is_best = (violation < best.violation) | (
            (violation == best.violation) & (value > best.value)
        )

        # A best solution is copied only when the search has just left it.
        def before(_: Array) -> Array:
            return jnp.where(
                jnp.arange(moves.objective.size) == gene, old, weighted.tracker.solution
            )

        solution = loops.when(best.is_here & ~is_best, before, best.solution)
        best = best._replace(solution=solution, is_here=is_best)
        best = loops.select(is_best, Best(solution, violation, value, is_best, search.clock), best)
        tenure = rng.below(key, self.style.tenure) + (self.style.tenure > 0)
        free_from = store(search.free_from, moves.reverse(move), search.clock + tenure)
        return search._replace(weighted=weighted, free_from=free_from, best=best)
