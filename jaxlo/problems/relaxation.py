"""The multilinear relaxation: a problem's expected score when each gene is drawn on its own."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core.errors import InputError
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.additive import Additive, Terms
from jaxlo.problems.structured.quadratic import DenseQuadratic, Quadratic, SparseQuadratic

_MOST_WORK = 2**27  # of table entries, times the genes and values that pass over them
_MOST_CUBED_VALUES = 8


class Windows(NamedTuple):
    """Terms of about one length, each with the stretch of the table that it can read."""

    genes: Any  # int32 [k, m]
    strides: Any  # int32 [k, m]
    entries: Any  # float64 [m, width]
    bases: Any  # int32 [m]: the entry at which all genes are 0

    def expected(self, chances: Array) -> Array:
        """Average over one gene after another: a value shifts the window by its stride."""
        places = jnp.arange(self.entries.shape[1])[None, None, :]
        values = jnp.arange(chances.shape[1])[None, :, None]

        def average(entries: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
            genes, strides = slot
            wanted = jnp.maximum(places + values * strides[:, None, None], 0)
            shifted = jnp.take_along_axis(entries[:, None, :], wanted, 2, mode="clip")
            return jnp.sum(chances[genes][:, :, None] * shifted, axis=1), None

        entries, _ = jax.lax.scan(average, self.entries, (self.genes, self.strides))
        return jnp.sum(jnp.take_along_axis(entries, self.bases[:, None], 1))


class Cubes(NamedTuple):
    """Short terms, with an entry for each combination of values. They need no look-ups."""

    genes: Any  # int32 [k, m]
    entries: Any  # float64 [values^k, m]: the first gene is the most significant

    def expected(self, chances: Array) -> Array:
        entries = self.entries
        for genes in self.genes:
            parts = jnp.split(entries, chances.shape[1])
            entries = sum(
                part * own[None, :] for part, own in zip(parts, chances[genes].T, strict=True)
            )
        return jnp.sum(entries)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxation:
    quadratic: Quadratic | None
    groups: tuple[Windows | Cubes, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Relaxation":
        if isinstance(problem, Quadratic):
            return cls(problem, ())
        if not isinstance(problem, Additive):
            raise InputError(
                f"a gradient start needs tables, clauses or pairs, and {problem.name} has none"
            )
        return cls(None, tuple(_relaxed(problem, terms) for terms in problem.groups))

    def expected(self, chances: Array) -> Array:
        """float64 [], from each gene's chance of each value, float64 [n, largest alphabet]."""
        problem = self.quadratic
        if problem is None:
            return sum(group.expected(chances) for group in self.groups)  # type: ignore[return-value]
        ones = chances[:, 1]
        if isinstance(problem, DenseQuadratic):
            pairs = ones @ problem.matrix @ ones / 2
        else:
            assert isinstance(problem, SparseQuadratic)
            pairs = jnp.sum(problem.pair_weights * ones[problem.ends[0]] * ones[problem.ends[1]])
        return problem.constant + problem.linear @ ones + pairs


def _relaxed(problem: Additive, terms: Terms) -> Windows | Cubes:
    spans = terms.strides.astype(np.int64) * (problem.alphabet[terms.genes] - 1)
    below, width = -np.minimum(spans, 0).sum(axis=0), int(np.abs(spans).sum(axis=0).max()) + 1
    if terms.genes.size * width * problem.largest_alphabet > _MOST_WORK:
        raise InputError(f"the subfunctions of {problem.name} are too large for a gradient start")
    length, values = len(terms.genes), problem.largest_alphabet
    if values <= _MOST_CUBED_VALUES and values**length <= length * width * values:
        combinations = np.array(list(itertools.product(range(values), repeat=length)), np.int64)
        # A value outside a gene's alphabet has no chance, so any entry will do for it.
        places = np.clip(terms.bases + combinations @ terms.strides, 0, len(problem.table) - 1)
        return Cubes(terms.genes, problem.table[places].astype(float))
    places = np.minimum((terms.bases - below)[:, None] + np.arange(width), len(problem.table) - 1)
    return Windows(terms.genes, terms.strides, problem.table[places].astype(float), below)
