"""A solution under weighted rows, with the gain of every move kept up to date.

A move flips a binary gene, or takes another gene one value down or up. Its merit is what it adds to
the objective, times the objective's weight, less what it adds to the rows' penalties. A row's
penalty is its weight times its violation, plus its Lagrange multiplier times its activity.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import load, store
from jaxlo.problems.constraints.rows import Rows, outside
from jaxlo.problems.landscape import Landscape, Tracker

T = TypeVar("T")

HARD, SOFT = 0, 1
_LARGEST_MERIT = 2.0**61
_OWN, _PRICED, _WEIGHTED, _IS_LISTED = range(4)


class Gains(NamedTuple):
    """Every move with a positive merit has been listed, unless only the objective's weight rose."""

    # int64 [moves, 4]: the gain by the objective, by soft rows' prices and by the penalties; a flag
    cells: Array
    listed: Array  # int32 [moves + 1]
    count: Array  # int32 []

    def objective(self, move: Array) -> Array:
        return load(self.cells, move, _OWN) + load(self.cells, move, _PRICED)

    def merit(self, move: Array, worth: Array) -> Array:
        return _merit(load(self.cells, move), worth)

    def typical(self) -> Array:
        """float64 []: the mean size of the objective's gains that are not 0, and at least 1."""
        sizes = jnp.abs(self.cells[:, _OWN] + self.cells[:, _PRICED])
        count = jnp.maximum(jnp.sum(sizes > 0), 1)
        mean = jnp.sum(sizes // count) + jnp.sum(sizes % count) // count  # with no overflow
        return jnp.maximum(mean, 1).astype(jnp.float64)

    def changed(self, move: Array, worth: Array, change: Callable[[Array], list[Array]]) -> "Gains":
        """With the three gains that `change` makes of the move's cell."""

        def updated() -> Array:
            cell = load(self.cells, move)
            gains = change(cell)
            is_new = (_merit(gains, worth) > 0) & (cell[_IS_LISTED] == 0)
            return jnp.stack([*gains, cell[_IS_LISTED] | is_new, self.count + is_new])

        found = loops.staged(updated)
        listed = store(self.listed, self.count, move)
        return Gains(store(self.cells, move, found[:-1]), listed, found[-1].astype(jnp.int32))

    def added(
        self, move: Array, worth: Array, priced: Array | int, weighted: Array | int
    ) -> "Gains":
        return self.changed(
            move, worth, lambda c: [c[_OWN], c[_PRICED] + priced, c[_WEIGHTED] + weighted]
        )

    def kept_if(self, condition: Array, place: Array) -> "Gains":
        """Or else with the move at this place of the list taken off it."""
        move, last = load(self.listed, place), load(self.listed, self.count - 1)
        return Gains(
            store(self.cells, (move, _IS_LISTED), condition),
            store(self.listed, place, jnp.where(condition, move, last)),
            self.count - ~condition,
        )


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
        cells, listed = jnp.zeros((self.count, 4), jnp.int64), jnp.zeros(self.count + 1, jnp.int32)
        gains = Gains(cells, listed, jnp.int32(0))
        standing = Standing(jnp.zeros(count, jnp.int64), broken, gains, zero, zero)
        weights = jnp.zeros((count, 2), jnp.int64)
        return Weighted(self.objective.track(solution), standing, weights, jnp.float64(0))

    def rebuilt(self, solution: Array, weights: Array, worth: Array) -> Weighted:
        """Everything worked out anew."""
        state = self.blank(solution)
        activities = self.rows.activities(solution)

        def enter_gene(gene: Array, gains: Gains) -> Gains:
            return self._refreshed(state.tracker, gene, worth, gains)

        def enter_row(row: Array, standing: Standing) -> Standing:
            activity = load(activities, row)
            amounts = load(self.rows.prices, row), load(weights, row, 0), load(weights, row, 1)
            gains = self._charged(solution, row, activity, amounts, worth, standing.gains)
            violation = self.rows.violation(row, activity)
            return self._noted(standing._replace(gains=gains), row, jnp.int64(0), violation)

        gains = loops.for_range(0, self.objective.size, enter_gene, state.standing.gains)
        standing = state.standing._replace(activities=activities, gains=gains)
        standing = loops.for_range(0, len(activities), enter_row, standing)
        return Weighted(state.tracker, standing, weights, worth)

    def reweighted(self, state: Weighted, row: Array, weight: Array, multiplier: Array) -> Weighted:
        """With both added to the row's."""
        solution, activity = state.tracker.solution, load(state.standing.activities, row)
        amounts = jnp.int64(0), weight, multiplier
        gains = self._charged(solution, row, activity, amounts, state.worth, state.standing.gains)
        both = load(state.weights, row) + jnp.stack([weight, multiplier])
        return state.with_gains(gains)._replace(weights=store(state.weights, row, both))

    def made(self, state: Weighted, move: Array) -> Weighted:
        rows, solution, worth = self.rows, state.tracker.solution, state.worth
        gene, step = self.gene(move), self.step(solution, move)
        before = loops.staged(load, state.standing.gains.cells, move)

        def move_row(row: Array, coefficient: Array, standing: Standing) -> Standing:
            old = load(standing.activities, row)
            new, reach = old + step * coefficient, load(rows.reach, row)
            lower, upper = load(rows.lower, row), load(rows.upper, row)

            def update(standing: Standing) -> Standing:
                was, now = outside(old, lower, upper), outside(new, lower, upper)
                price, weight = load(rows.prices, row), load(state.weights, row, 0)
                shift = load(rows.shifts, row)

                def update_move(move: Array, change: Array, gains: Gains) -> Gains:
                    would, will = (outside(a + change, lower, upper) for a in (old, new))
                    coarse = [_coarse(v, shift) for v in (now, will, was, would)]
                    weighted = weight * (coarse[0] - coarse[1] - coarse[2] + coarse[3])
                    return gains.added(move, worth, price * (now - will - was + would), weighted)

                gains = self._for_each_move(solution, row, update_move, standing.gains)
                return self._noted(standing._replace(gains=gains), row, was, now)

            is_near = (jnp.minimum(old, new) - reach < lower) | (
                jnp.maximum(old, new) + reach > upper
            )
            standing = loops.when(is_near, update, standing)
            return standing._replace(activities=store(standing.activities, row, new))

        standing = rows.for_each_use(gene, move_row, state.standing)
        tracker = self.objective.assign(state.tracker, gene, load(solution, gene) + step)
        undoing = list(-before[:_IS_LISTED])
        gains = standing.gains.changed(self.reverse(move), worth, lambda _: undoing)
        if not self.objective.binary:
            gains = self._refreshed(tracker, gene, worth, gains)
        gains = self.objective.for_each_neighbour(
            gene, lambda other, gains: self._refreshed(tracker, other, worth, gains), gains
        )
        return state._replace(tracker=tracker, standing=standing._replace(gains=gains))

    def _for_each_move(
        self, solution: Array, row: Array, body: Callable[[Array, Array, T], T], carry: T
    ) -> T:
        """Run `body(move, its change of the row's activity, carry)`."""

        def visit(gene: Array, coefficient: Array, carry: T) -> T:
            for move in (self.ways * gene + way for way in range(self.ways)):
                carry = body(move, self.step(solution, move) * coefficient, carry)
            return carry

        return self.rows.for_each_member(row, visit, carry)

    def _charged(
        self,
        solution: Array,
        row: Array,
        activity: Array,
        amounts: tuple[Array, Array, Array],
        worth: Array,
        gains: Gains,
    ) -> Gains:
        """The gains with a price, a weight and a multiplier added to a row."""
        price, weight, multiplier = amounts
        now, shift = self.rows.violation(row, activity), load(self.rows.shifts, row)

        def charge(move: Array, change: Array, gains: Gains) -> Gains:
            then = self.rows.violation(row, activity + change)
            weighted = weight * (_coarse(now, shift) - _coarse(then, shift))
            weighted -= multiplier * jnp.sign(change) * (jnp.abs(change) >> shift)
            return gains.added(move, worth, price * (now - then), weighted)

        return self._for_each_move(solution, row, charge, gains)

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

    def _refreshed(self, tracker: Tracker, gene: Array, worth: Array, gains: Gains) -> Gains:
        """With the objective's own gains for a gene's moves."""
        solution, score = tracker.solution, self.objective.tracked_score(tracker)
        for move in (self.ways * gene + way for way in range(self.ways)):
            step = self.step(solution, move) * self.is_possible(solution, move)
            own = self.objective.probe(tracker, gene, load(solution, gene) + step) - score
            gains = gains.changed(move, worth, lambda c, own=own: [own, c[_PRICED], c[_WEIGHTED]])  # type: ignore[misc]
        return gains


def _merit(gains: Array | list[Array], worth: Array) -> Array:
    # Whole numbers are added, for a sum of floats would round differently in the two modes.
    objective = (gains[_OWN] + gains[_PRICED]).astype(jnp.float64) * worth
    return objective.clip(-_LARGEST_MERIT, _LARGEST_MERIT).astype(jnp.int64) + gains[_WEIGHTED]


def _coarse(violation: Array, shift: Array) -> Array:
    """Rounded up."""
    return -(-violation >> shift)
