"""Linear constraints in whole numbers, laid out by row and by gene for the compiled loops."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxlo.core import loops
from jaxlo.core.loops import gather, load
from jaxlo.problems.structured.graphs import stable_order

T = TypeVar("T")

NO_BOUND = 2**61  # no activity reaches half of it
COARSE_BITS = 16  # of a coefficient, where weights multiply it


class Rows(NamedTuple):
    """lower <= activity <= upper, where a row's activity is its coefficients times the genes."""

    lower: Any  # int64 [m]
    upper: Any  # int64 [m]
    prices: Any  # int64 [m]: what a soft row costs for each unit of violation; 0 for a hard one
    reach: Any  # int64 [m]: the largest absolute coefficient
    shifts: Any  # int64 [m]: what takes that down to COARSE_BITS
    norms: Any  # int64 [m]: 2^COARSE_BITS over the mean of the coefficients so shifted
    starts: Any  # int32 [m + 1]: each row's range in `members`
    members: Any  # int64 [entries, 2]: a gene, and its coefficient
    owners: Any  # int32 [entries]: the row of each
    gene_starts: Any  # int32 [n + 1]: each gene's range in `uses`
    uses: Any  # int64 [entries, 2]: a row, and the gene's coefficient in it

    @classmethod
    def of(
        cls,
        matrix: "scipy.sparse.csr_array",  # int64 [m, n]
        lower: np.ndarray,
        upper: np.ndarray,
        prices: np.ndarray | None = None,
    ) -> "Rows":
        """Zeros that the matrix stores become padding, so the shapes depend on no value."""
        count, entries, size = max(len(lower), 1), max(matrix.nnz, 1), matrix.shape[1]
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        reach = np.zeros(len(lengths), np.int64)
        np.maximum.at(reach, owners, np.abs(matrix.data))
        shifts = np.maximum(np.frexp(reach)[1] - COARSE_BITS, 0).astype(np.int64)
        totals = np.bincount(owners, np.abs(matrix.data) >> shifts[owners], len(lengths))
        by_gene = stable_order(matrix.indices)
        rows = cls(
            lower=np.asarray(lower, np.int64),
            upper=np.asarray(upper, np.int64),
            prices=np.zeros(len(lower), np.int64) if prices is None else prices,
            reach=reach,
            shifts=shifts,
            norms=np.ceil(2.0**COARSE_BITS * lengths / np.maximum(totals, 1)).astype(np.int64),
            starts=matrix.indptr.astype(np.int32),
            members=np.stack([matrix.indices, matrix.data], axis=1, dtype=np.int64),
            owners=owners,
            gene_starts=np.searchsorted(matrix.indices[by_gene], range(size + 1)).astype(np.int32),
            uses=np.stack([owners[by_gene], matrix.data[by_gene]], axis=1, dtype=np.int64),
        )
        return rows.grown(count, entries)

    def grown(self, count: int, entries: int) -> "Rows":
        """With idle rows and entries, up to these numbers."""

        def pad(name: str, length: int, mode: Any = "constant") -> np.ndarray:
            array = getattr(self, name)
            return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode)

        return self._replace(
            **{name: pad(name, count) for name in self._fields[: self._fields.index("starts")]},
            **{name: pad(name, entries) for name in ("members", "owners", "uses")},
            starts=pad("starts", count + 1, "edge"),
        )

    def activities(self, solution: Array) -> Array:
        """int64 [m], from uint8 [n]."""
        parts = self.members[:, 1] * gather(solution, self.members[:, 0])
        return loops.add_at(jnp.zeros(len(self.lower), jnp.int64), self.owners, parts)

    def violation(self, row: Array, activity: Array) -> Array:
        return outside(activity, load(self.lower, row), load(self.upper, row))

    def for_each_member(
        self, row: Array, body: Callable[[Array, Array, T], T], carry: T, is_due: Any = True
    ) -> T:
        """Run `body(gene, coefficient, carry)`, if that `is_due`."""
        last = jnp.where(is_due, load(self.starts, row + 1), 0)
        return _for_each_pair(self.members, load(self.starts, row), last, body, carry)

    def for_each_use(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        """Run `body(row, coefficient, carry)`."""
        first, last = load(self.gene_starts, gene), load(self.gene_starts, gene + 1)
        return _for_each_pair(self.uses, first, last, body, carry)


def outside(activity: Any, lower: Any, upper: Any) -> Any:
    """How far an activity is from its bounds, in any shape."""
    return (lower - activity).clip(0) + (activity - upper).clip(0)


def _for_each_pair(
    pairs: Array, first: Array, last: Array, body: Callable[[Array, Array, T], T], carry: T
) -> T:
    def visit(i: Array, carry: T) -> T:
        return body(load(pairs, i, 0).astype(jnp.int32), load(pairs, i, 1), carry)

    return loops.for_range(first, last, visit, carry)
