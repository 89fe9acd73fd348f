"""Weighted clauses: as sums of tables, as bit masks, or with hard and soft ones summed apart."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError
from jaxlo.problems.base import Problem, alphabet_fields, pytree
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.structured.additive import Additive, additive, fields_of
from jaxlo.problems.units import UNREACHABLE, Units, fixed_point

T = TypeVar("T")

_MOST_WORDS = 4
_PERFECT = 2**63 - 2  # the score of heavy clauses when none is unsatisfied
_BEST_INFEASIBLE = -2  # just below _PERFECT less the largest sum of weights


@pytree
class MaskedClauses(Additive):
    """Over a few hundred variables, testing all clauses as bit masks is fastest."""

    positive: Any  # uint64 [words, clauses]
    negative: Any  # uint64 [words, clauses]
    penalties: Any  # int64 [clauses]: the score of an unsatisfied clause

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        true_literals = bits.NONE
        for word, positive, negative in zip(genomes, self.positive, self.negative, strict=True):
            true_literals |= (word[:, None] & positive[None, :]) | (
                ~word[:, None] & negative[None, :]
            )
        return jnp.sum(jnp.where(true_literals == 0, self.penalties[None, :], 0), axis=1)

    def rescore(self, scores: Array, genomes: Array, changed: Array, asked: Array) -> Array:
        return self.score_lanes(changed, asked)

    def _negated(self) -> dict[str, Any]:
        return super()._negated() | {"penalties": -self.penalties}


@dataclasses.dataclass(frozen=True)
class HeavyUnits(Units):
    """Feasible scores take the upper half of int64, so that any sum of 63 bits is exact.

    Below them, the count of broken hard clauses stands above `value_bits` bits of the soft weight,
    which has lost its lowest `dropped_bits`.
    """

    dropped_bits: int = 0

    def value(self, scores: ArrayLike) -> np.ndarray:
        scores, mask = np.asarray(scores, np.int64), 2 ** (self.value_bits or 0) - 1
        rounded = (_BEST_INFEASIBLE - np.minimum(scores, _BEST_INFEASIBLE)) & mask
        exact = _PERFECT - np.maximum(scores, _BEST_INFEASIBLE + 1)
        return np.where(self.is_feasible(scores), exact, rounded << self.dropped_bits)

    def is_feasible(self, scores: Any) -> np.ndarray:
        return scores > _BEST_INFEASIBLE

    def threshold(self, target: float) -> int:
        return _PERFECT - math.floor(min(target, 2**63 - 1)) if target >= 0 else int(UNREACHABLE)


@pytree
class HeavyClauses(Landscape):
    """For soft weights that leave no room in a score for the hard clauses above them."""

    soft: Additive  # scores minus the unsatisfied weight
    hard: Additive  # scores minus the number of broken clauses
    shifts: Any  # int64 [2]: the `value_bits` and `dropped_bits` of HeavyUnits
    guide: Any = None  # only in a program: see constraints/guides.py

    has_deltas: ClassVar[bool] = True

    def interaction_graph(self) -> scipy.sparse.csr_array:
        return self.soft.interaction_graph() + self.hard.interaction_graph()

    def score(self, solution: Array) -> Array:
        return self._rank(self.soft.score(solution), self.hard.score(solution))

    def track(self, solution: Array) -> Tracker:
        return Tracker(solution, (self.soft.track(solution).cache, self.hard.track(solution).cache))

    def tracked_score(self, tracker: Tracker) -> Array:
        return self._rank(*(sums.score for sums in tracker.cache))

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        soft, hard = (Tracker(tracker.solution, sums) for sums in tracker.cache)
        return self._rank(self.soft.probe(soft, gene, value), self.hard.probe(hard, gene, value))

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        step = value.astype(jnp.int32) - loops.load(tracker.solution, gene)
        soft, hard = tracker.cache
        sums = self.soft._move(soft, gene, step), self.hard._move(hard, gene, step)
        return Tracker(loops.store(tracker.solution, gene, value), sums)

    def for_each_neighbour(self, gene: Array, body: Callable[[Array, T], T], carry: T) -> T:
        carry = self.soft.for_each_neighbour(gene, body, carry)
        return self.hard.for_each_neighbour(gene, body, carry)

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        return self._rank(*(part.score_lanes(genomes, asked) for part in (self.soft, self.hard)))

    def magnitude(self, score: Array) -> Array:
        """Counted from the best score, near which a float has digits to spare."""
        return self.gain(jnp.int64(_PERFECT), score)

    def gain(self, score: Array, other: Array) -> Array:
        overflows = (score < 0) != (other < 0)
        coarse = other.astype(jnp.float64) - score.astype(jnp.float64)
        return jnp.where(overflows, coarse, (other - score).astype(jnp.float64))

    def _rank(self, soft: Array, hard: Array) -> Array:
        broken = (-hard << self.shifts[0]) + (-soft >> self.shifts[1])
        return jnp.where(hard == 0, _PERFECT + soft, _BEST_INFEASIBLE - broken)


def from_literals(
    literals: np.ndarray,  # int32 [incidences]: as in DIMACS, one clause after another
    lengths: np.ndarray,  # [clauses]
    weights: np.ndarray,  # [clauses]: none is negative, and those of hard clauses are ignored
    size: int,
    hard: np.ndarray,  # bool [clauses]
) -> Problem:
    """A hard clause costs the power of two above all the soft ones together, where that fits."""
    costs, count, scale = np.where(hard, 0, weights), int(hard.sum()), 1.0
    if costs.dtype.kind == "f":
        costs, scale = fixed_point(costs, float(costs.sum()), 2 ** max(count.bit_length() - 4, 0))
    total = exact_sum(costs)
    if total >= 2**63:
        raise InputError(
            f"the soft weights add up to {total:.3g}, and the limit for exact sums is 2^63; give "
            "them as floats to accept rounding"
        )
    width, fields = total.bit_length(), {"name": "clauses", **alphabet_fields(2, size)}
    if (count << width) + total < 2**63 - 2:
        costs[hard] = (1 << width) * (count > 0)
        units = Units("min", 1 if scale == 1 else scale, width if count else None)
        return _sum_of_clauses(literals, lengths, costs, units=units, ceiling=0, **fields)
    kept = min(width, 62 - count.bit_length())
    soft_part, hard_part = (
        _sum_of_clauses(
            literals[np.repeat(chosen, lengths)], lengths[chosen], own[chosen], **fields
        )
        for chosen, own in ((~hard, costs), (hard, hard.astype(np.int64)))
    )
    return HeavyClauses(
        soft=soft_part,
        hard=hard_part,
        shifts=np.array([kept, width - kept], np.int64),
        units=HeavyUnits("min", 1, kept, width - kept),
        ceiling=_PERFECT,
        **fields,
    )


def exact_sum(values: np.ndarray) -> int:
    """Of int64 [k], which may overflow."""
    return (int((values >> 32).sum()) << 32) + int((values & (2**32 - 1)).sum())


def _sum_of_clauses(
    literals: np.ndarray, lengths: np.ndarray, costs: np.ndarray, **fields: Any
) -> Additive:
    """A clause's table is indexed by its number of true literals."""
    starts = np.cumsum(lengths + 1) - (lengths + 1)
    table = np.zeros(len(literals) + len(lengths), np.int64)
    table[starts] = -costs
    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    starts += np.bincount(owners[literals < 0], minlength=len(lengths))  # true when all genes are 0
    words = bits.word_count(len(fields["alphabet"]))
    masks = _masks(words, owners, literals, costs) if len(costs) and words <= _MOST_WORDS else {}
    del owners
    strides = np.sign(literals).astype(np.int8)
    general = additive(lengths, np.abs(literals) - 1, strides, starts, table, **fields)
    return MaskedClauses(**fields_of(general), **masks) if masks else general


def _masks(
    words: int, owners: np.ndarray, literals: np.ndarray, costs: np.ndarray
) -> dict[str, Any]:
    """`owners` and `literals` are [incidences]: a clause's number, and a literal in it."""
    masks = np.zeros((2, words, len(costs)), np.uint64)
    places, shifts = np.divmod(np.abs(literals) - 1, bits.WORD)
    np.bitwise_or.at(
        masks, ((literals < 0).astype(int), places, owners), bits.ONE << shifts.astype(np.uint64)
    )
    return {"positive": masks[0], "negative": masks[1], "penalties": -costs}
