"""Clauses over a few hundred variables, where testing all of them as bit masks is fastest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import bits
from jaxlo.problems.additive import Additive, fields_of
from jaxlo.problems.base import Problem, pytree

_MOST_WORDS = 4


@pytree
class MaskedClauses(Additive):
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


def suits_masks(variables: int, clauses: int) -> bool:
    return clauses > 0 and bits.word_count(variables) <= _MOST_WORDS


def with_masks(
    general: Additive, owners: np.ndarray, literals: np.ndarray, costs: np.ndarray
) -> Problem:
    """`owners` and `literals` are [incidences]: a clause's number, and a DIMACS literal in it."""
    masks = np.zeros((2, general.words, len(costs)), np.uint64)
    words, shifts = np.divmod(np.abs(literals).astype(np.int64) - 1, bits.WORD)
    np.bitwise_or.at(
        masks, ((literals < 0).astype(int), words, owners), bits.ONE << shifts.astype(np.uint64)
    )
    return MaskedClauses(
        **fields_of(general), positive=masks[0], negative=masks[1], penalties=-costs
    )
