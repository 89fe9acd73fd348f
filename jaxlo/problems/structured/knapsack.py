"""The 0-1 knapsack problem."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError, check_choice
from jaxlo.core.loops import load, store
from jaxlo.problems.base import Problem, alphabet_fields, pytree, static
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.units import Units, finite_numbers, fixed_point

_PROFIT_BITS = 46  # a score holds the profit in at most this many bits, and the overweight above
_LARGEST_PENALTY = 2.0**61
_MOST_WORK = 2 * 10**7  # packings looked at in search of the optimum; about a second


class Totals(NamedTuple):
    profit: Array  # int64 [...]
    weight: Array  # int64 [...]


@pytree
class Knapsack(Landscape):
    profits: Any  # int64 [n]
    weights: Any  # int64 [n]
    capacity: Any  # int64 []
    shifts: Any  # int64 [2]: the overweight's place in a score, and the low bits that it gives up
    alpha: Any  # float64 []: the profit lost for each unit of overweight, if `penalised`
    penalised: bool = static()

    has_deltas: ClassVar[bool] = True
    has_partials: ClassVar[bool] = True

    def feasible(self, solution: ArrayLike) -> Any:
        fits = self.check_solutions(solution) @ self.weights <= self.capacity
        return fits if fits.ndim else bool(fits)

    def feasible_start(self) -> np.ndarray | None:
        return None if self.penalised else np.zeros(self.size, np.uint8)

    def greedy_packing(self) -> Array:
        """uint8 [n]: the items with the most profit for their weight, as far as they fit."""
        rates = self.profits.astype(jnp.float64) / jnp.maximum(self.weights, 0.5)
        ranks = lax.bitcast_convert_type(rates, jnp.int64)  # in the same order

        def refine(turn: Array, level: Array) -> Array:
            """Bit by bit, the highest level at which the items from it on weigh too much."""
            higher = level | (jnp.int64(1) << (62 - turn).astype(jnp.int64))
            is_heavy = jnp.sum(jnp.where(ranks >= higher, self.weights, 0)) > self.capacity
            return jnp.where(is_heavy, higher, level)

        level = loops.repeat(63, refine, jnp.int64(0))

        def add_if_level(item: Array, tracker: Tracker) -> Tracker:
            fits = tracker.cache.weight + load(self.weights, item) <= self.capacity
            taken = (load(tracker.solution, item) != 0) | (fits & (load(ranks, item) == level))
            return self.assign(tracker, item, taken.astype(jnp.uint8))

        above = self.track((ranks > level).astype(jnp.uint8))
        return loops.for_range(0, self.size, add_if_level, above).solution

    def score(self, solution: Array) -> Array:
        return self.tracked_score(self.track(solution))

    def track(self, solution: Array) -> Tracker:
        totals = (jnp.sum(jnp.where(solution != 0, a, 0)) for a in (self.profits, self.weights))
        return Tracker(solution, Totals(*totals))

    def tracked_score(self, tracker: Tracker) -> Array:
        return self._rank(tracker.cache)

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        return self._rank(self._moved(tracker, gene, value))

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        totals = self._moved(tracker, gene, value)
        return Tracker(store(tracker.solution, gene, value), totals)

    def remember(self, genomes: Array) -> Totals:
        taken = loops.staged(bits.fields, genomes, jnp.arange(self.size, dtype=jnp.int32)) != 0
        amounts = (self.profits, self.weights)
        return Totals(*(jnp.sum(jnp.where(taken, a[:, None], 0), axis=0) for a in amounts))

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        return self._rank(self.remember(genomes))

    def rescore_with(
        self, memory: Any, scores: Array, genomes: Array, changed: Array, asked: Array
    ) -> tuple[Any, Array]:
        def add_item(gene: Array, totals: Totals) -> Totals:
            step = (bits.field(changed, gene) - bits.field(genomes, gene)).astype(jnp.int64)
            return self._with(totals, gene, step)

        if loops.in_lockstep():
            totals = self.remember(changed)
        else:
            totals = bits.for_each_set(bits.union(genomes ^ changed, axis=1), add_item, memory)
        return totals, self._rank(totals)

    def share(self, solution: Array, gene: Array) -> Array:
        """Equation 7 of the BPX paper: the profit alone."""
        return load(self.profits, gene) * load(solution, gene)

    def _moved(self, tracker: Tracker, gene: Array, value: Array) -> Totals:
        step = value.astype(jnp.int64) - load(tracker.solution, gene)
        return self._with(tracker.cache, gene, step)

    def _with(self, totals: Totals, gene: Array, step: Array) -> Totals:
        return Totals(
            totals.profit + step * load(self.profits, gene),
            totals.weight + step * load(self.weights, gene),
        )

    def _rank(self, totals: Totals) -> Array:
        """Less overweight ranks higher, and then more profit."""
        overweight = jnp.maximum(totals.weight - self.capacity, 0)
        if self.penalised:
            penalty = jnp.minimum(overweight.astype(jnp.float64) * self.alpha, _LARGEST_PENALTY)
            return totals.profit - jnp.round(penalty).astype(jnp.int64)
        return ((-overweight >> self.shifts[1]) << self.shifts[0]) + totals.profit


def knapsack(
    profits: ArrayLike, weights: ArrayLike, capacity: float, *, penalty: str = "none"
) -> Problem:
    """Maximise the profit of items whose weights add up to no more than the capacity.

    An overweight solution ranks below all that fit. The BPX paper instead subtracts alpha times
    the overweight, which may rank it first: `penalty` "product" has its alpha, the largest
    profit times weight, and "ratio" the largest profit over weight.

    >>> knapsack([6, 5, 4], [3, 2, 2], 4).optimum
    9
    """
    check_choice("penalty", penalty, ("none", "product", "ratio"))
    gains, sizes, room = (
        finite_numbers(name, values)
        for name, values in (("profits", profits), ("weights", weights), ("capacity", capacity))
    )
    if gains.ndim != 1 or not gains.size or sizes.shape != gains.shape or room.ndim:
        raise InputError(
            "a knapsack needs a list of profits, as many weights and one capacity, not the "
            f"shapes {gains.shape}, {sizes.shape} and {room.shape}"
        )
    if min(gains.min(), sizes.min(), room.item()) < 0:
        raise InputError("profits, weights and the capacity cannot be negative")
    if gains.dtype.kind == "i" and gains.sum(dtype=float) > 2**57:
        raise InputError("the integer profits add up to more than 2^57; give them as floats")
    headroom = 1 if gains.dtype.kind == "i" else 2 ** (57 - _PROFIT_BITS)
    scores, scale = fixed_point(gains, float(gains.sum(dtype=float)), headroom)
    total = float(sizes.sum(dtype=float))
    useful = room if room <= 2 * total else np.array(math.ceil(2 * total))
    amounts, weight_scale = fixed_point(np.append(sizes, useful), total + float(useful))
    rates = (
        gains * sizes.astype(float) if penalty == "product" else gains[sizes > 0] / sizes[sizes > 0]
    )
    profit_bits, weight_bits = (int(a.sum()).bit_length() for a in (scores, amounts))
    units = Units("max", scale, profit_bits if penalty == "none" else None)
    best = _best_profit(scores, amounts[:-1], amounts[-1]) if penalty == "none" else None
    return Knapsack(
        profits=scores,
        weights=amounts[:-1],
        capacity=amounts[-1],
        shifts=np.array([profit_bits, max(0, profit_bits + weight_bits - 62)], np.int64),
        alpha=np.float64(rates.max(initial=0) * scale / weight_scale),
        penalised=penalty != "none",
        name="knapsack",
        units=units,
        optimum=None if best is None else units.value(best).item(),
        ceiling=int(scores.sum()),
        **alphabet_fields(2, len(gains)),
    )


def _best_profit(profits: np.ndarray, weights: np.ndarray, capacity: int) -> int | None:
    """From the list of packings that no lighter one beats, or None if that grows too long."""
    loads, values, work = np.zeros(1, np.int64), np.zeros(1, np.int64), 0
    for profit, weight in zip(profits, weights, strict=True):
        fits = loads + weight <= capacity
        loads = np.concatenate([loads, loads[fits] + weight])
        values = np.concatenate([values, values[fits] + profit])
        order = np.argsort(loads, kind="stable")
        loads, values = loads[order], values[order]
        unbeaten = np.diff(np.maximum.accumulate(values), prepend=-1) > 0
        loads, values = loads[unbeaten], values[unbeaten]
        if (work := work + max(len(order), 1000)) > _MOST_WORK:
            return None
    return int(values[-1])
