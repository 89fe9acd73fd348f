"""Any objective under stated constraints.

A feasible solution has the objective's own score. Below all of those come the infeasible ones, by
their total violation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.core.loops import load, store
from jaxlo.problems.base import Problem, label, pytree
from jaxlo.problems.constraints.rows import Rows, outside
from jaxlo.problems.constraints.stated import Stated, stated
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.structured.graphs import without_diagonal
from jaxlo.problems.units import NAN_SCORE, WORST_INFINITY, float_of, violation_of, violation_score

T = TypeVar("T")

_CHASM = 1e30  # between feasible and infeasible, on a linear scale


class Standing(NamedTuple):
    own: Any  # the objective's cache
    activities: Array  # int64 [m]
    violation: Array  # int64 []: the total of the rows


@pytree
class Constrained(Landscape):
    objective: Landscape
    rows: Rows
    shares: Any  # float64 [m]: see Stated
    total_unit: Any  # float64 []: of the total, in the user's units
    excess: Landscape | None = None  # a function that sums the violations of the user's functions
    relaxation: Any = None  # only in a program: see relaxation.py
    stated: Stated = label(None)

    @property
    def has_deltas(self) -> bool:  # type: ignore[override]
        return self.objective.has_deltas and self.excess is None

    @property
    def has_structure(self) -> bool:  # type: ignore[override]
        return self.objective.has_structure and self.excess is None

    @property
    def rounding(self) -> float:
        return max(self.objective.rounding, self.excess.rounding if self.excess else 0)

    def evaluate(self, solutions: ArrayLike) -> Any:
        return self.objective.evaluate(solutions)

    def flip_deltas(self, solutions: ArrayLike) -> np.ndarray:
        return self.objective.flip_deltas(solutions)

    def interaction_graph(self) -> "scipy.sparse.csr_array":
        if not self.has_structure:
            return super().interaction_graph()
        rows = (self.stated.matrix != 0).astype(np.int32)
        return self.objective.interaction_graph() + without_diagonal(rows.T @ rows)

    def score(self, solution: Array) -> Array:
        violation = self._total(self.rows.activities(solution))
        return self._rank(self.objective.score(solution), violation, solution)

    def track(self, solution: Array) -> Tracker:
        own, activities = self.objective.track(solution).cache, self.rows.activities(solution)
        return Tracker(solution, Standing(own, activities, self._total(activities)))

    def tracked_score(self, tracker: Tracker) -> Array:
        own = self.objective.tracked_score(_own(tracker))
        return self._rank(own, tracker.cache.violation, tracker.solution)

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        if self.excess is not None:
            return super().probe(tracker, gene, value)
        step = value.astype(jnp.int64) - load(tracker.solution, gene)

        def add(row: Array, coefficient: Array, total: Array) -> Array:
            old = load(tracker.cache.activities, row)
            return total + self._share(row, old + step * coefficient) - self._share(row, old)

        violation = self.rows.for_each_use(gene, add, tracker.cache.violation)
        return self._rank(self.objective.probe(_own(tracker), gene, value), violation, None)

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        step = value.astype(jnp.int64) - load(tracker.solution, gene)

        def move(row: Array, coefficient: Array, standing: Standing) -> Standing:
            old = load(standing.activities, row)
            new = old + step * coefficient
            total = standing.violation + self._share(row, new) - self._share(row, old)
            return Standing(None, store(standing.activities, row, new), total)

        standing = self.rows.for_each_use(gene, move, tracker.cache._replace(own=None))
        solution, own = self.objective.assign(_own(tracker), gene, value)
        return Tracker(solution, standing._replace(own=own))

    def for_each_neighbour(self, gene: Array, body: Callable[[Array, T], T], carry: T) -> T:
        if not self.has_structure:
            return super().for_each_neighbour(gene, body, carry)

        def visit_row(row: Array, _: Array, carry: T) -> T:
            return self.rows.for_each_member(row, lambda other, _, c: body(other, c), carry)

        carry = self.objective.for_each_neighbour(gene, body, carry)
        return self.rows.for_each_use(gene, visit_row, carry)

    def magnitude(self, score: Array) -> Array:
        return ranked_magnitude(self.objective.magnitude(score), score)

    def gain(self, score: Array, other: Array) -> Array:
        return ranked_gain(self.objective.gain(score, other), score, other)

    def _negated(self) -> dict[str, Any]:
        return {"objective": self.objective.toward("max" if self.direction == "min" else "min")}

    def _identity(self) -> list[Any]:
        functions = self.excess._identity() if self.excess else []
        return [*self.objective._identity(), *self.stated.identity(), *functions]

    def _share(self, row: Array, activity: Array) -> Array:
        return _whole(self.rows.violation(row, activity), load(self.shares, row))

    def _total(self, activities: Array) -> Array:
        return jnp.sum(_whole(outside(activities, self.rows.lower, self.rows.upper), self.shares))

    def _rank(self, own: Array, total: Array, solution: Any) -> Array:
        violation = total.astype(jnp.float64) * self.total_unit  # a power of two, so exact
        if self.excess is not None:
            violation += float_of(self.excess.score(solution))
        return jnp.where(violation > 0, violation_score(violation), own)


def ranked_magnitude(own: Array, score: Array) -> Array:
    """`Scale.magnitude` under constraints, from the objective's."""
    return jnp.where(_is_broken(score), -_CHASM * (1 + violation_of(score)), own)


def ranked_gain(own: Array, score: Array, other: Array) -> Array:
    """The same for `Scale.gain`."""
    was_broken, is_broken = _is_broken(score), _is_broken(other)
    own = jnp.where(is_broken, violation_of(score) - violation_of(other), own)
    return jnp.where(was_broken == is_broken, own, jnp.where(is_broken, -_CHASM, _CHASM))


def constrained(objective: Problem, constraints: Any) -> Problem:
    """The problem under the user's linear constraints, if there are any."""
    found = stated(constraints, np.asarray(objective.alphabet))
    return objective if found is None else under(objective, found, None)


def under(objective: Problem, found: Stated, excess: Problem | None) -> Constrained:
    shared = ("alphabet", "largest_alphabet", "binary", "name", "labels", "ceiling")
    return Constrained(
        objective=cast(Landscape, objective),
        rows=Rows.of(found.matrix, found.lower, found.upper),
        shares=found.shares if len(found.shares) else np.ones(1),
        total_unit=np.float64(1 / found.total_scale),
        excess=cast(Landscape, excess),
        stated=found,
        units=dataclasses.replace(objective.units, has_violations=True),
        **{name: getattr(objective, name) for name in shared},
    )


def functions_of(problem: Problem) -> list[Any]:
    """The problem itself, or its parts that may be the user's functions."""
    parts = (problem.objective, problem.excess) if isinstance(problem, Constrained) else problem
    return jax.tree.leaves(parts, is_leaf=lambda part: isinstance(part, Problem))


def _is_broken(score: Array) -> Array:
    return (score < WORST_INFINITY) & (score > NAN_SCORE)


def _own(tracker: Tracker) -> Tracker:
    return Tracker(tracker.solution, tracker.cache.own)


def _whole(violation: Array, share: Array) -> Array:
    """Rounded up, so that the total is 0 only if nothing is broken."""
    return jnp.ceil(violation.astype(jnp.float64) * share).astype(jnp.int64)
