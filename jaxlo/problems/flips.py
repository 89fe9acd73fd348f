"""What a problem offers to a search that tries and makes many flips in one array operation.

A flip's work is cut into slots: one for each gene that `for_each_neighbour` visits, in that order,
and a last one for the gene itself. Slots of flips that are not neighbours can be done together, and
a flip with many neighbours can be done in parts, so no shape depends on a gene's degree.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import gather
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.own.function import Function
from jaxlo.problems.structured.additive import Additive, Sums
from jaxlo.problems.structured.knapsack import Knapsack
from jaxlo.problems.structured.quadratic import DenseQuadratic, Fields, SparseQuadratic

_FLIPS_AT_ONCE = 4  # of genes with the mean degree
_MOST_SLOTS = 256  # every pair of them is compared
_MOST_PADDING = 4  # the longest term, in mean terms


class Slots(NamedTuple):
    genes: Array  # int32 [k]: whose flip each belongs to
    ranks: Array  # int32 [k]: its number within that flip
    others: Array  # int32 [k]: the neighbour; in the last slot, and in padding, the gene itself
    is_last: Array  # bool [k]
    values: Array  # int32 [k]: the gene's, before its flip
    effects: Any  # for `Flips.changed`


class Flips(ABC):
    """A view is a tracker in the form that suits this class."""

    window: ClassVar[int] = 20  # how many genes are worth trying at once
    has_repeats: ClassVar[bool] = True  # whether a neighbour can come twice in one operation

    @property
    @abstractmethod
    def width(self) -> int:
        """How many slots to do at once."""

    @abstractmethod
    def view(self, tracker: Tracker) -> Any: ...

    @abstractmethod
    def tracker(self, view: Any, score: Array) -> Tracker: ...

    @abstractmethod
    def probe(self, view: Any, score: Array, genes: Array) -> tuple[Array, Array]:
        """The values of genes int32 [k], and the score after flipping each on its own."""

    @abstractmethod
    def sizes(self, genes: Array) -> Array:
        """int32 [k]: how many slots each gene's flip has."""

    @abstractmethod
    def slots(self, view: Any, genes: Array, ranks: Array) -> Slots: ...

    @abstractmethod
    def changed(self, view: Any, slots: Slots, live: Array) -> Any:
        """The view after the slots that are live, bool [width]."""


def flips_of(problem: Landscape) -> Flips | None:
    """None where genes must be tried one by one."""
    if not problem.binary:
        return None
    if isinstance(problem, SparseQuadratic):
        return _Couplings(problem)
    if isinstance(problem, Additive):
        terms = _Terms(problem)
        is_even = terms.longest * (len(problem.terms) - 1) <= _MOST_PADDING * len(problem.members)
        return terms if is_even else None
    # A function that calls back to Python would notice the tries that are not counted.
    is_pure = isinstance(problem, Function) and problem.traced.callback is None
    return _Whole(problem) if is_pure or isinstance(problem, DenseQuadratic | Knapsack) else None


@dataclasses.dataclass
class _Whole(Flips):
    """Every gene is a neighbour of every other, so one flips at a time."""

    problem: Landscape

    window = 32
    has_repeats = False

    @property
    def width(self) -> int:
        return self.problem.size + 1

    def view(self, tracker: Tracker) -> Tracker:
        return tracker

    def tracker(self, view: Tracker, score: Array) -> Tracker:
        return view

    def probe(self, view: Tracker, score: Array, genes: Array) -> tuple[Array, Array]:
        values = gather(view.solution, genes).astype(jnp.int32)
        return values, jax.vmap(self.problem.probe, (None, 0, 0))(view, genes, 1 - values)

    def sizes(self, genes: Array) -> Array:
        return jnp.full_like(genes, self.width)

    def slots(self, view: Tracker, genes: Array, ranks: Array) -> Slots:
        is_last, value = ranks == self.problem.size, loops.load(view.solution, genes[0])
        values = jnp.full_like(genes, value)
        return Slots(genes, ranks, jnp.where(is_last, genes, ranks), is_last, values, None)

    def changed(self, view: Tracker, slots: Slots, live: Array) -> Tracker:
        return self.problem.assign(view, slots.genes[0], slots.values[0] ^ live[0])


@dataclasses.dataclass
class _Couplings(Flips):
    """The view is each gene's cell."""

    problem: SparseQuadratic

    @property
    def width(self) -> int:
        return _width(len(self.problem.edges), self.problem.size)

    def view(self, tracker: Tracker) -> Array:
        return _cells(tracker.cache.fields, tracker.solution)

    def tracker(self, view: Array, score: Array) -> Tracker:
        return Tracker((view & 1).astype(jnp.uint8), Fields(view >> 1, score))

    def probe(self, view: Array, score: Array, genes: Array) -> tuple[Array, Array]:
        return _probe(gather(view, genes), score)

    def sizes(self, genes: Array) -> Array:
        return gather(jnp.diff(self.problem.starts), genes) + 1

    def slots(self, view: Array, genes: Array, ranks: Array) -> Slots:
        edges, is_last = self.problem.edges, ranks == self.sizes(genes) - 1
        place = jnp.minimum(gather(self.problem.starts, genes) + ranks, len(edges) - 1)
        other, weight = gather(edges[:, 0], place).astype(jnp.int32), gather(edges[:, 1], place)
        values = _values(gather(view, genes))
        effects = (1 - 2 * values) * jnp.where(is_last, 1, 2 * weight)
        return Slots(genes, ranks, jnp.where(is_last, genes, other), is_last, values, effects)

    def changed(self, view: Array, slots: Slots, live: Array) -> Array:
        return loops.store_sums(view, jnp.where(live, slots.others, -1), slots.effects)


class _TermsView(NamedTuple):
    cells: Array  # int64 [n]
    indices: Array  # int32 [terms]: where each term reads the table


@dataclasses.dataclass
class _Terms(Flips):
    """Each of a gene's terms takes as many slots as the longest term has genes."""

    problem: Additive

    @property
    def longest(self) -> int:
        return max(len(terms.genes) for terms in self.problem.groups)

    @property
    def width(self) -> int:
        return _width(len(self.problem.uses) * self.longest, self.problem.size)

    def view(self, tracker: Tracker) -> _TermsView:
        solution, indices = tracker.solution, tracker.cache.indices
        fields, first = jnp.zeros(self.problem.size, jnp.int64), 0
        for genes, strides, bases in self.problem.groups:
            at_zero = indices[None, first : first + len(bases)] - gather(solution, genes) * strides
            fields = loops.add_at(fields, genes.ravel(), self._rise(at_zero, strides).ravel())
            first += len(bases)
        return _TermsView(_cells(fields, solution), indices)

    def tracker(self, view: _TermsView, score: Array) -> Tracker:
        return Tracker((view.cells & 1).astype(jnp.uint8), Sums(view.indices, score))

    def probe(self, view: _TermsView, score: Array, genes: Array) -> tuple[Array, Array]:
        return _probe(gather(view.cells, genes), score)

    def sizes(self, genes: Array) -> Array:
        return gather(jnp.diff(self.problem.gene_starts), genes) * self.longest + 1

    def slots(self, view: _TermsView, genes: Array, ranks: Array) -> Slots:
        problem, last = self.problem, len(self.problem.uses) - 1
        is_last, seat = ranks == self.sizes(genes) - 1, ranks % self.longest
        use = jnp.minimum(gather(problem.gene_starts, genes) + ranks // self.longest, last)
        term, stride = gather(problem.uses, use).T
        member = gather(problem.terms[:, 0], term) + seat
        is_padding = is_last | (member >= gather(problem.terms[:, 0], term + 1))
        other, other_stride = gather(problem.members, jnp.minimum(member, last)).T
        other = jnp.where(is_padding, genes, other)

        values = _values(gather(view.cells, genes))
        step = 1 - 2 * values
        at_zero = gather(view.indices, term) - _values(gather(view.cells, other)) * other_stride
        pull = self._rise(at_zero + step * stride, other_stride) - self._rise(at_zero, other_stride)
        effect = jnp.where(is_last, step, jnp.where(other == genes, 0, 2 * pull))
        # A term's index moves in its last slot, so that those of an earlier part see the same one.
        shift = jnp.where(~is_last & (seat == self.longest - 1), step * stride, 0)
        return Slots(genes, ranks, other, is_last, values, (effect, term, shift))

    def changed(self, view: _TermsView, slots: Slots, live: Array) -> _TermsView:
        (cells, indices), (effects, terms, shifts) = view, slots.effects
        return _TermsView(
            loops.store_sums(cells, jnp.where(live, slots.others, -1), effects),
            loops.store_sums(indices, jnp.where(live, terms, -1), shifts),
        )

    def _rise(self, indices: Array, strides: Array) -> Array:
        return gather(self.problem.table, indices + strides) - gather(self.problem.table, indices)


def _width(neighbours: int, genes: int) -> int:
    return min(_FLIPS_AT_ONCE * (neighbours // genes + 1), _MOST_SLOTS)


def _cells(fields: Array, solution: Array) -> Array:
    """int64 [n]: twice what a gene adds when it goes from 0 to 1, plus its value."""
    return 2 * fields + solution


def _values(cells: Array) -> Array:
    return (cells & 1).astype(jnp.int32)


def _probe(cells: Array, score: Array) -> tuple[Array, Array]:
    return _values(cells), score + (1 - 2 * _values(cells)) * (cells >> 1)
