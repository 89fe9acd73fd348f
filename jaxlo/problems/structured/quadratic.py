"""Quadratic functions of binary genes, stored sparsely or densely.

score = constant + sum of linear[g] x[g] + sum over pairs of weight x[g] x[h]. A gene's field is
what it adds when it goes from 0 to 1.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import gather, load, store
from jaxlo.problems.base import alphabet_fields, pytree, static
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.structured.graphs import row_starts, stable_order, without_diagonal

T = TypeVar("T")

_DENSE_FROM = 0.25  # the share of all pairs at which whole rows beat lists of neighbours


class Fields(NamedTuple):
    fields: Array  # int64 [n]
    score: Array  # int64 []


@pytree
class Quadratic(Landscape):
    constant: Any  # int64 []
    linear: Any  # int64 [n]
    guide: Any = None  # only in a program: see constraints/guides.py
    is_stiff: bool = static(False, is_hint=True)  # likewise

    has_structure: ClassVar[bool] = True
    has_terms: ClassVar[bool] = True
    has_deltas: ClassVar[bool] = True

    def track(self, solution: Array) -> Tracker:
        fields = self.linear + self._couplings(solution)
        doubled = jnp.sum(jnp.where(solution != 0, self.linear + fields, 0))
        return Tracker(solution, Fields(fields, self.constant + (doubled >> 1)))

    def tracked_score(self, tracker: Tracker) -> Array:
        return tracker.cache.score

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        step = value.astype(jnp.int64) - load(tracker.solution, gene)
        return tracker.cache.score + step * load(tracker.cache.fields, gene)

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        step = value.astype(jnp.int64) - load(tracker.solution, gene)
        score = self.probe(tracker, gene, value)
        fields = self._add_row(tracker.cache.fields, gene, step)
        return Tracker(store(tracker.solution, gene, value), Fields(fields, score))

    def rescore(self, scores: Array, genomes: Array, changed: Array, asked: Array) -> Array:
        if loops.in_lockstep():
            return self.score_lanes(changed, asked)
        # A quadratic's change is exactly its step times its gradient half-way along the step.
        doubled_coupling = self._doubled_coupling(genomes, changed)

        def add_gene(gene: Array, doubled: Array) -> Array:
            step = (bits.field(changed, gene) - bits.field(genomes, gene)).astype(jnp.int64)
            return doubled + step * (2 * load(self.linear, gene) + doubled_coupling(gene))

        genes = bits.union(genomes ^ changed, axis=1)
        return scores + (bits.for_each_set(genes, add_gene, jnp.zeros_like(scores)) >> 1)

    def gains_by_gene(self, old: Array, new: Array) -> Array:
        return (new.astype(jnp.int64) - old) * (2 * self.linear + self._times(old + new))

    def _negated(self) -> dict[str, Any]:
        return {"constant": -self.constant, "linear": -self.linear}

    @property
    @abstractmethod
    def coupling_count(self) -> int:
        """How many couplings `for_each_coupling` visits for all genes together."""

    @abstractmethod
    def for_each_coupling(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        """Run `body(other gene, weight, carry)` along a row of the weight matrix."""

    @abstractmethod
    def all_couplings(self) -> tuple[Array, Array, Array]:
        """The same for all rows at once: genes and other genes int32, and weights int64."""

    def for_each_link(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        return self.for_each_coupling(gene, lambda g, weight, c: body(g, weight != 0, c), carry)

    def _couplings(self, solution: Array) -> Array:
        """int64 [n]: the weight matrix times the solution."""
        return self._times(solution)

    @abstractmethod
    def _times(self, values: Array) -> Array:
        """The same for any uint8 [n]. In lockstep it has no loop."""

    @abstractmethod
    def _add_row(self, fields: Array, gene: Array, step: Array) -> Array:
        """The fields plus `step` times one row of the weight matrix."""

    @abstractmethod
    def _doubled_coupling(self, genomes: Array, changed: Array) -> Callable[[Array], Array]:
        """gene -> int64 [lanes]: its row of the weight matrix times the sum of two genomes."""


@pytree
class SparseQuadratic(Quadratic):
    """Rows have no padding, so a vertex of huge degree costs only its own edges."""

    ends: Any  # int32 [2, pairs]
    pair_weights: Any  # int64 [pairs]
    starts: Any  # int32 [n + 1]: each gene's range in `edges`
    edges: Any  # int64 [2 pairs, 2]: a neighbour and the weight

    def interaction_graph(self) -> "scipy.sparse.csr_array":
        shape = (self.size, self.size)
        return without_diagonal(
            scipy.sparse.csr_array((self.edges[:, 1], self.edges[:, 0], self.starts), shape)
        )

    def score(self, solution: Array) -> Array:
        both = gather(solution, self.ends[0]) & gather(solution, self.ends[1])
        pairs = jnp.sum(jnp.where(both != 0, self.pair_weights, 0))
        return self.constant + jnp.sum(jnp.where(solution != 0, self.linear, 0)) + pairs

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        def weigh(weights: Array, *genes: Array) -> Array:
            def weighted() -> Array:
                ones = functools.reduce(jnp.bitwise_and, (bits.fields(genomes, g) for g in genes))
                return jnp.where(ones != 0, weights[:, None], 0)

            return jnp.sum(loops.staged(weighted), axis=0)

        singles = weigh(self.linear, jnp.arange(self.size, dtype=jnp.int32))
        return self.constant + singles + weigh(self.pair_weights, *self.ends)

    def for_each_neighbour(self, gene: Array, body: Callable[[Array, T], T], carry: T) -> T:
        return self.for_each_coupling(gene, lambda other, _, c: body(other, c), carry)

    @property
    def coupling_count(self) -> int:
        return len(self.edges)

    def all_couplings(self) -> tuple[Array, Array, Array]:
        genes = jnp.repeat(
            jnp.arange(self.size, dtype=jnp.int32),
            jnp.diff(self.starts),
            total_repeat_length=len(self.edges),
        )
        return genes, self.edges[:, 0].astype(jnp.int32), self.edges[:, 1]

    def scopes(self) -> list[Array]:
        return [jnp.where(self.pair_weights[None, :] != 0, self.ends, self.ends[:1])]

    def gains_by_gene(self, old: Array, new: Array) -> Array:
        if loops.in_lockstep():
            return super().gains_by_gene(old, new)

        def add(other: Array, weight: Array, total: Array) -> Array:
            return total + weight * (load(old, other) + load(new, other))

        def enter(gene: Array, gains: Array) -> Array:
            gain = self.for_each_coupling(gene, add, 2 * load(self.linear, gene))
            return store(gains, gene, jnp.where(load(new, gene), gain, -gain))

        return bits.for_each_set(bits.pack(old != new), enter, jnp.zeros(self.size, jnp.int64))

    def assign_and_visit(
        self, tracker: Tracker, gene: Array, value: Array, body: Callable[[Array, T], T], carry: T
    ) -> tuple[Tracker, T]:
        step = value.astype(jnp.int64) - load(tracker.solution, gene)
        score = self.probe(tracker, gene, value)

        @loops.spread
        def visit(other: Array, weight: Array, fields: Array, inner: T) -> tuple[Array, T]:
            return store(fields, other, load(fields, other) + step * weight), body(other, inner)

        fields, carry = self.for_each_coupling(gene, visit, (tracker.cache.fields, carry))
        return Tracker(store(tracker.solution, gene, value), Fields(fields, score)), carry

    def shared_terms(self) -> Array:
        def fill(gene: Array, links: Array) -> Array:
            def link(other: Array, weight: Array, links: Array) -> Array:
                return store(links, (gene, other), load(links, gene, other) | (weight != 0))

            return self.for_each_coupling(gene, link, links)

        unlinked = jnp.zeros((self.size, self.size), jnp.int32)
        return _with_degrees(loops.for_range(0, self.size, fill, unlinked))

    def _times(self, values: Array) -> Array:
        pulls = self.pair_weights[None, :] * gather(values, self.ends[::-1])
        return loops.add_at(
            jnp.zeros(self.size, jnp.int64), self.ends.reshape(-1), pulls.reshape(-1)
        )

    def _add_row(self, fields: Array, gene: Array, step: Array) -> Array:
        def add(other: Array, weight: Array, fields: Array) -> Array:
            return store(fields, other, load(fields, other) + step * weight)

        return self.for_each_coupling(gene, add, fields)

    def _doubled_coupling(self, genomes: Array, changed: Array) -> Callable[[Array], Array]:
        def add(other: Array, weight: Array, total: Array) -> Array:
            both = bits.field(genomes, other) + bits.field(changed, other)
            return total + weight * both.astype(jnp.int64)

        return lambda gene: self.for_each_coupling(
            gene, add, jnp.zeros(genomes.shape[1], jnp.int64)
        )

    def _negated(self) -> dict[str, Any]:
        return super()._negated() | {
            "pair_weights": -self.pair_weights,
            "edges": self.edges * [1, -1],
        }

    def for_each_coupling(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        def visit(edge: Array, inner: T) -> T:
            return body(
                load(self.edges, edge, 0).astype(jnp.int32), load(self.edges, edge, 1), inner
            )

        return loops.for_range(load(self.starts, gene), load(self.starts, gene + 1), visit, carry)


@pytree
class DenseQuadratic(Quadratic):
    matrix: Any  # int64 [n, n]: symmetric, with a zero diagonal

    def interaction_graph(self) -> "scipy.sparse.csr_array":
        return without_diagonal(self.matrix)

    def score(self, solution: Array) -> Array:
        return self.track(solution).cache.score

    @property
    def coupling_count(self) -> int:
        return self.size**2

    def for_each_coupling(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        return self.for_each_neighbour(
            gene, lambda g, c: body(g, load(self.matrix, gene, g), c), carry
        )

    def all_couplings(self) -> tuple[Array, Array, Array]:
        genes, others = jnp.indices(self.matrix.shape, jnp.int32).reshape(2, -1)
        return genes, others, self.matrix.reshape(-1)

    def scopes(self) -> list[Array]:
        genes, others, weights = self.all_couplings()
        return [jnp.stack([genes, jnp.where(weights != 0, others, genes)])]

    def shared_terms(self) -> Array:
        return _with_degrees((self.matrix != 0).astype(jnp.int32))

    def _couplings(self, solution: Array) -> Array:
        return jnp.sum(jnp.where(solution[None, :] != 0, self.matrix, 0), axis=1)

    def _times(self, values: Array) -> Array:
        return jnp.sum(self.matrix * values[None, :], axis=1)

    def _add_row(self, fields: Array, gene: Array, step: Array) -> Array:
        return fields + step * load(self.matrix, gene)

    def _doubled_coupling(self, genomes: Array, changed: Array) -> Callable[[Array], Array]:
        both = (self.unpack(genomes.T) + self.unpack(changed.T)).astype(jnp.int64)
        return lambda gene: jnp.sum(load(self.matrix, gene)[None, :] * both, axis=1)

    def _negated(self) -> dict[str, Any]:
        return super()._negated() | {"matrix": -self.matrix}


def _with_degrees(links: Array) -> Array:
    degrees = jnp.sum(links, axis=1, dtype=jnp.int32, keepdims=True)
    return jnp.where(jnp.eye(len(links), dtype=bool), degrees, links)


def quadratic(
    constant: int,
    linear: np.ndarray,  # int64 [n]
    ends: np.ndarray,  # [pairs, 2]; a pair may come twice, or name one gene twice
    weights: np.ndarray,  # int64 [pairs]
    **fields: Any,
) -> Quadratic:
    """A problem from coefficients in scores. Its shapes depend on n and the number of pairs."""
    size = len(linear)
    if not len(ends):  # arrays must have an entry that can be read
        ends, weights = np.zeros((1, 2), int), np.zeros(1, np.int64)
    linear, on_diagonal = linear.copy(), ends[:, 0] == ends[:, 1]
    np.add.at(linear, ends[on_diagonal, 0], weights[on_diagonal])
    weights = np.where(on_diagonal, 0, weights)
    fields |= {"constant": np.int64(constant), "linear": linear, **alphabet_fields(2, size)}
    places = np.ascontiguousarray(ends.T, np.int32)
    rows, columns = places.ravel(), places[::-1].ravel()
    if len(rows) >= _DENSE_FROM * size * size:
        matrix = np.zeros((size, size), np.int64)
        np.add.at(matrix, (rows, columns), np.tile(weights, 2))
        return DenseQuadratic(matrix=matrix, **fields)
    order = stable_order(rows, columns)
    edges = np.empty((len(rows), 2), np.int64)
    edges[:, 0], edges[:, 1] = columns[order], weights.take(order, mode="wrap")
    return SparseQuadratic(
        ends=places, pair_weights=weights, starts=row_starts(rows, size), edges=edges, **fields
    )
