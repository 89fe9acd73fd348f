"""The multilinear relaxation: a problem's expected score when each gene is drawn on its own."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.errors import InputError
from jaxlo.problems.additive import Additive, Terms
from jaxlo.problems.base import Problem
from jaxlo.problems.quadratic import DenseQuadratic, Quadratic, SparseQuadratic

_MOST_WORK = 2**27  # of table entries, times the genes and values that pass over them


class Windows(NamedTuple):
    """Terms of about one length, each with the stretch of the table that it can read."""

    genes: Any  # int32 [k, m]
    strides: Any  # int32 [k, m]
    entries: Any  # float64 [m, width]
    bases: Any  # int32 [m]: the entry at which all genes are 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxation:
    quadratic: Quadratic | None
    windows: tuple[Windows, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Relaxation":
        if isinstance(problem, Quadratic):
            return cls(problem, ())
        if not isinstance(problem, Additive):
            raise InputError(
                f"a gradient start needs tables, clauses or pairs, and {problem.name} has none"
            )
        return cls(None, tuple(_windows(problem, terms) for terms in problem.groups))

    def expected(self, chances: Array) -> Array:
        """float64 [], from each gene's chance of each value, float64 [n, largest alphabet]."""
        problem = self.quadratic
        if problem is None:
            return sum(_expected_entries(windows, chances) for windows in self.windows)  # type: ignore[return-value]
        ones = chances[:, 1]
        if isinstance(problem, DenseQuadratic):
            pairs = ones @ problem.matrix @ ones / 2
        else:
            assert isinstance(problem, SparseQuadratic)
            pairs = jnp.sum(problem.pair_weights * ones[problem.ends[0]] * ones[problem.ends[1]])
        return problem.constant + problem.linear @ ones + pairs


def _windows(problem: Additive, terms: Terms) -> Windows:
    spans = terms.strides.astype(np.int64) * (problem.alphabet[terms.genes] - 1)
    below, width = -np.minimum(spans, 0).sum(axis=0), int(np.abs(spans).sum(axis=0).max()) + 1
    if terms.genes.size * width * problem.largest_alphabet > _MOST_WORK:
        raise InputError(f"the subfunctions of {problem.name} are too large for a gradient start")
    places = np.minimum((terms.bases - below)[:, None] + np.arange(width), len(problem.table) - 1)
    return Windows(terms.genes, terms.strides, problem.table[places].astype(float), below)


def _expected_entries(windows: Windows, chances: Array) -> Array:
    """Average over one gene after another: a value shifts the window by its stride."""
    places = jnp.arange(windows.entries.shape[1])[None, None, :]
    values = jnp.arange(chances.shape[1])[None, :, None]

    def average(entries: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        genes, strides = slot
        shifted = jnp.take_along_axis(
            entries[:, None, :],
            jnp.maximum(places + values * strides[:, None, None], 0),
            2,
            mode="clip",
        )
        return jnp.sum(chances[genes][:, :, None] * shifted, axis=1), None

    entries, _ = jax.lax.scan(average, windows.entries, (windows.genes, windows.strides))
    return jnp.sum(jnp.take_along_axis(entries, windows.bases[:, None], 1))
