"""A solution under weighted rows, with the gain of every move kept up to date.

A move flips a binary gene, or takes another gene one value down or up. Its merit is what it adds to
the objective, times the objective's weight, less what it adds to the rows' penalties. A row's
penalty is its weight times its violation, plus its Lagrange multiplier times its activity.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import load, store
from jaxlo.problems.constraints.rows import Rows, outside
from jaxlo.problems.landscape import Landscape, Tracker

T = TypeVar("T")

HARD, SOFT = 0, 1


class Merits(NamedTuple):
    """Every move with a positive merit is listed, and some others are."""

    cells: Array  # int64 [moves]: twice the merit, plus 1 if it is listed
    listed: Array  # int32 [moves + 1]
    count: Array  # int32 []  # type: ignore[assignment]

    def of(self, move: Array) -> Array:
        return load(self.cells, move) >> 1

    def added(self, move: Array, amount: Array | int) -> "Merits":
        cell = loops.staged(lambda: load(self.cells, move) + 2 * amount)
        is_good = cell > 1
        return Merits(
            store(self.cells, move, cell | is_good),
            store(self.listed, self.count, move),
            self.count + (is_good & (cell & 1 == 0)),
        )

    def kept_if(self, condition: Array, place: Array) -> "Merits":
        """Or else with the move at this place of the list taken off it."""
        move, last = load(self.listed, place), load(self.listed, self.count - 1)
        return Merits(
            store(self.cells, move, load(self.cells, move) - ~condition),
            store(self.listed, place, jnp.where(condition, move, last)),
            self.count - ~condition,
        )


class Gains(NamedTuple):
    objective: Array  # int64 [moves]: with the soft rows' prices
    pulls: Array  # int64 [moves]: its part of the merit, by the weight when it was last looked at
    merits: Merits

    def typical(self) -> Array:
        """float64 []: the mean size of the objective's gains that are not 0, and at least 1."""
        sizes = jnp.abs(self.objective)
        count = jnp.maximum(jnp.sum(sizes > 0), 1)
        mean = jnp.sum(sizes // count) + jnp.sum(sizes % count) // count  # with no overflow
        return jnp.maximum(mean, 1).astype(jnp.float64)

    def added(self, move: Array, amount: Array, worth: Array) -> "Gains":
        """To the objective's gain."""
        gain = loops.staged(lambda: load(self.objective, move) + amount)
        pull = loops.staged(_pull, gain, worth)
        merits = self.merits.added(move, pull - load(self.pulls, move))
        return Gains(store(self.objective, move, gain), store(self.pulls, move, pull), merits)

    def renewed(self, first: Array, length: int, worth: Array) -> "Gains":
        """With the objective's present weight in the merits of so many moves in a row."""
        objective, old, cells = (
            loops.load_run(part, (first,), length)
            for part in (self.objective, self.pulls, self.merits.cells)
        )
        pulls = loops.staged(_pull, objective, worth)
        cells = loops.staged(lambda: cells + 2 * (pulls - old))
        fresh = loops.staged(lambda: bits.pack((cells > 1) & (cells & 1 == 0)))
        merits = self.merits._replace(cells=loops.store_run(self.merits.cells, (first,), cells))
        merits = bits.for_each_set(fresh, lambda i, merits: merits.added(first + i, 0), merits)
        return Gains(self.objective, loops.store_run(self.pulls, (first,), pulls), merits)


class Broken(NamedTuple):
    rows: Array  # int32 [2, m + 1]: the HARD ones and the SOFT ones
    counts: Array  # int32 [2]
    places: Array  # int32 [m]: of each in its list

    def toggled(self, kind: Array, row: Array, is_broken: Array) -> "Broken":
        count = load(self.counts, kind)
        place = jnp.where(is_broken, count, load(self.places, row))
        moved = jnp.where(is_broken, row, load(self.rows, kind, count - 1))
        return Broken(
            store(self.rows, (kind, place), moved),
            store(self.counts, kind, count + jnp.where(is_broken, 1, -1)),
            store(self.places, moved, place),
        )


class Standing(NamedTuple):
    """All that a move changes in the rows."""

    activities: Array  # int64 [m]
    broken: Broken
    gains: Gains
    violation: Array  # int64 []: of the hard rows, each by its norm
    price: Array  # int64 []: of the soft rows


class Weighted(NamedTuple):
    tracker: Tracker  # of the objective
    own: Array  # int64 [moves]: the gains by the objective alone
    standing: Standing
    weights: Array  # int64 [m, 2]: each row's weight and multiplier
    worth: Array  # float64 []: the objective's weight

    def with_gains(self, gains: Gains) -> "Weighted":
        return self._replace(standing=self.standing._replace(gains=gains))


@dataclasses.dataclass(frozen=True)
class Moves:
    objective: Landscape
    rows: Rows

    @property
    def ways(self) -> int:
        """Each gene's moves."""
        return 1 if self.objective.binary else 2

    @property
    def count(self) -> int:
        return self.ways * self.objective.size

    def step(self, solution: Array, move: Array) -> Array:
        """int64 []: what the move adds to its gene."""
        if self.objective.binary:
            return 1 - 2 * load(solution, move).astype(jnp.int64)
        return 2 * (move & 1).astype(jnp.int64) - 1

    def gene(self, move: Array) -> Array:
        return move >> (self.ways - 1)

    def reverse(self, move: Array) -> Array:
        return move ^ (self.ways - 1)

    def toward(self, gene: Array, is_up: Array) -> Array:
        """The gene's move in that direction. For a binary gene, see if its `step` agrees."""
        return gene if self.objective.binary else 2 * gene + is_up

    def is_possible(self, solution: Array, move: Array) -> Array:
        if self.objective.binary:
            return jnp.bool_(True)
        value = load(solution, self.gene(move)) + self.step(solution, move)
        return (value >= 0) & (value < load(self.objective.alphabet, self.gene(move)))

    def value(self, state: Weighted) -> Array:
        """int64 []: the objective's score, less the soft rows' prices."""
        return self.objective.tracked_score(state.tracker) - state.standing.price

    def blank(self, solution: Array) -> Weighted:
        """A state of the right shapes, to be `rebuilt`."""
        count, zero = len(self.rows.lower), jnp.int64(0)
        broken = Broken(*(jnp.zeros(shape, jnp.int32) for shape in ((2, count + 1), 2, count)))
        none, listed = jnp.zeros(self.count, jnp.int64), jnp.zeros(self.count + 1, jnp.int32)
        gains = Gains(none, none, Merits(none, listed, jnp.int32(0)))
        standing = Standing(jnp.zeros(count, jnp.int64), broken, gains, zero, zero)
        weights = jnp.zeros((count, 2), jnp.int64)
        return Weighted(self.objective.track(solution), none, standing, weights, jnp.float64(0))

    def rebuilt(self, solution: Array, weights: Array, worth: Array) -> Weighted:
        """Everything worked out anew."""
        state = self.blank(solution)
        activities = self.rows.activities(solution)

        def enter_row(row: Array, standing: Standing) -> Standing:
            activity, (weight, multiplier) = load(activities, row), load(weights, row)
            violation = self.rows.violation(row, activity)
            gains = self._charged(solution, row, activity, weight, multiplier, standing.gains)
            gains = self._priced(
                solution,
                row,
                lambda change: violation - self.rows.violation(row, activity + change),
                worth,
                gains,
            )
            return self._noted(standing._replace(gains=gains), row, jnp.int64(0), violation)

        refresh = functools.partial(self._refreshed, state.tracker, worth)
        own, gains = loops.for_range(0, len(solution), refresh, (state.own, state.standing.gains))
        standing = state.standing._replace(activities=activities, gains=gains)
        standing = loops.for_range(0, len(activities), enter_row, standing)
        return Weighted(state.tracker, own, standing, weights, worth)

    def reweighted(self, state: Weighted, row: Array, weight: Array, multiplier: Array) -> Weighted:
        """With both added to the row's."""
        solution, activity = state.tracker.solution, load(state.standing.activities, row)
        gains = self._charged(solution, row, activity, weight, multiplier, state.standing.gains)
        both = load(state.weights, row) + jnp.stack([weight, multiplier])
        return state.with_gains(gains)._replace(weights=store(state.weights, row, both))

    def made(self, state: Weighted, move: Array) -> Weighted:
        rows, solution, worth = self.rows, state.tracker.solution, state.worth
        gene, step = self.gene(move), self.step(solution, move)
        gains, back = state.standing.gains, self.reverse(move)
        undoing = loops.staged(
            lambda: [
                -load(state.own, move),
                -load(gains.objective, move),
                load(gains.pulls, move) - gains.merits.of(move),
            ]
        )

        def move_row(row: Array, coefficient: Array, standing: Standing) -> Standing:
            old = load(standing.activities, row)
            new, reach = old + step * coefficient, load(rows.reach, row)
            lower, upper = load(rows.lower, row), load(rows.upper, row)

            def update(standing: Standing) -> Standing:
                was, now = outside(old, lower, upper), outside(new, lower, upper)
                weight, shift = load(state.weights, row, 0), load(rows.shifts, row)

                def shifted(change: Array, shift: Array | int) -> Array:
                    """How much more a change of the activity now takes from the violation."""
                    would, will = (outside(a + change, lower, upper) for a in (old, new))
                    parts = [_coarse(part, shift) for part in (now, will, was, would)]
                    return parts[0] - parts[1] - parts[2] + parts[3]

                gains = self._spread(
                    solution, row, lambda c: weight * shifted(c, shift), standing.gains
                )
                gains = self._priced(solution, row, lambda c: shifted(c, 0), worth, gains)
                return self._noted(standing._replace(gains=gains), row, was, now)

            is_near = (jnp.minimum(old, new) - reach < lower) | (
                jnp.maximum(old, new) + reach > upper
            )
            standing = loops.when(is_near, update, standing)
            return standing._replace(activities=store(standing.activities, row, new))

        standing = rows.for_each_use(gene, move_row, state.standing)
        tracker = self.objective.assign(state.tracker, gene, load(solution, gene) + step)
        gains, own = standing.gains, store(state.own, back, undoing[0])
        merits = gains.merits.added(
            back, undoing[2] + load(gains.pulls, back) - gains.merits.of(back)
        )
        gains = gains._replace(merits=merits).added(
            back, undoing[1] - load(gains.objective, back), worth
        )
        refresh = functools.partial(self._refreshed, tracker, worth)
        if not self.objective.binary:
            own, gains = refresh(gene, (own, gains))
        own, gains = self.objective.for_each_neighbour(gene, refresh, (own, gains))
        return state._replace(tracker=tracker, own=own, standing=standing._replace(gains=gains))

    def _for_each_move(
        self,
        solution: Array,
        row: Array,
        is_due: Array,
        body: Callable[[Array, Array, T], T],
        carry: T,
    ) -> T:
        """Run `body(move, its change of the row's activity, carry)`."""

        def visit(gene: Array, coefficient: Array, carry: T) -> T:
            for move in (self.ways * gene + way for way in range(self.ways)):
                carry = body(move, self.step(solution, move) * coefficient, carry)
            return carry

        return self.rows.for_each_member(row, visit, carry, is_due)

    def _spread(
        self, solution: Array, row: Array, amount: Callable[[Array], Array], gains: Gains
    ) -> Gains:
        """Adds to the merit of each of a row's moves an amount, by its change of the activity."""
        is_plain = load(self.rows.reach, row) == 1  # as most rows are; then there are two amounts
        up, down = loops.staged(lambda: (amount(jnp.int64(1)), amount(jnp.int64(-1))))

        def add_plain(move: Array, change: Array, merits: Merits) -> Merits:
            return merits.added(move, jnp.where(change > 0, up, down))

        def add(move: Array, change: Array, merits: Merits) -> Merits:
            return merits.added(move, amount(change))

        merits = self._for_each_move(
            solution, row, is_plain & (up | down != 0), add_plain, gains.merits
        )
        return gains._replace(merits=self._for_each_move(solution, row, ~is_plain, add, merits))

    def _priced(
        self,
        solution: Array,
        row: Array,
        amount: Callable[[Array], Array],
        worth: Array,
        gains: Gains,
    ) -> Gains:
        """The same for the objective's gains, and times the price, if the row is soft."""
        price = load(self.rows.prices, row)

        def add(move: Array, change: Array, gains: Gains) -> Gains:
            return gains.added(move, price * amount(change), worth)

        return self._for_each_move(solution, row, price > 0, add, gains)

    def _charged(
        self,
        solution: Array,
        row: Array,
        activity: Array,
        weight: Array,
        multiplier: Array,
        gains: Gains,
    ) -> Gains:
        """The gains with a weight and a multiplier added to a row's."""
        now, shift = self.rows.violation(row, activity), load(self.rows.shifts, row)

        def amount(change: Array) -> Array:
            fall = _coarse(now, shift) - _coarse(self.rows.violation(row, activity + change), shift)
            return weight * fall - multiplier * jnp.sign(change) * (jnp.abs(change) >> shift)

        return self._spread(solution, row, amount, gains)

    def _noted(self, standing: Standing, row: Array, was: Array, now: Array) -> Standing:
        """With a row's new violation in the totals and the lists."""
        price, shift = load(self.rows.prices, row), load(self.rows.shifts, row)
        rise = load(self.rows.norms, row) * (_coarse(now, shift) - _coarse(was, shift))
        kind = (price > 0).astype(jnp.int32)
        return standing._replace(
            broken=loops.when(
                (was > 0) != (now > 0), lambda b: b.toggled(kind, row, now > 0), standing.broken
            ),
            violation=standing.violation + jnp.where(price > 0, 0, rise),
            price=standing.price + price * (now - was),
        )

    def _refreshed(
        self, tracker: Tracker, worth: Array, gene: Array, both: tuple[Array, Gains]
    ) -> tuple[Array, Gains]:
        """With the objective's own gains for a gene's moves."""
        solution, score, (own, gains) = (
            tracker.solution,
            self.objective.tracked_score(tracker),
            both,
        )
        for move in (self.ways * gene + way for way in range(self.ways)):
            step = self.step(solution, move) * self.is_possible(solution, move)
            gain = self.objective.probe(tracker, gene, load(solution, gene) + step) - score
            gains = gains.added(move, gain - load(own, move), worth)
            own = store(own, move, gain)
        return own, gains


def _pull(gain: Array, worth: Array) -> Array:
    """A whole number, for sums of floats would drift, and round differently in the two modes."""
    return (gain.astype(jnp.float64) * worth).astype(jnp.int64)


def _coarse(violation: Array, shift: Array | int) -> Array:
    """Rounded up."""
    return -(-violation >> shift)
