"""Host-side helpers for lists of genes and sparse rows."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError, whole_number
from jaxlo.core.shapes import check_array
from jaxlo.problems.units import finite_numbers

MOST_GENES = 10**8


def check_genes(name: str, genes: ArrayLike, n: int | None) -> tuple[np.ndarray, int]:
    """The gene numbers as int64, and n: by default, one more than the largest of them."""
    array = np.asarray(genes)
    kind = array.dtype.kind
    if array.size and (kind not in "iuf" or (kind == "f" and (array != np.floor(array)).any())):
        raise InputError(f"{name} must be whole numbers")
    if array.size and array.min() < 0:
        raise InputError(f"{name} count from 0, but one is {array.min()}")
    if n is None and not array.size:
        raise InputError(f"there are no {name}, so the number of genes n must be given")
    n = whole_number("n", array.max() + 1 if n is None else n, 1, MOST_GENES)
    if array.size and array.max() >= n:
        raise InputError(f"{name} count from 0 to n - 1 = {n - 1}, but one is {array.max()}")
    return array.astype(np.int64, copy=False), n


def row_starts(rows: np.ndarray, count: int) -> np.ndarray:
    """int32 [count + 1]: where each row begins, once the entries are sorted by row."""
    return np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))]).astype(np.int32)


def stable_order(keys: np.ndarray, ties: np.ndarray | None = None) -> np.ndarray:
    """int32 [k]: the stable order of gene or term numbers [k]. Equal ones go by `ties` [k]."""
    if ties is not None:
        order = stable_order(ties)
        return order[stable_order(keys[order])]
    # Transposing a matrix with one entry in each row is a counting sort, and so takes linear time.
    entries = (
        np.ones(len(keys), bool),
        keys.astype(np.int32),
        np.arange(len(keys) + 1, dtype=np.int32),
    )
    matrix = scipy.sparse.csr_array(entries, (len(keys), int(keys.max(initial=0)) + 1))
    return matrix.tocsc().indices.astype(np.int32, copy=False)


def without_diagonal(matrix: Any) -> "scipy.sparse.csr_array":
    """bool [n, n]: the non-zero entries off the diagonal."""
    entries = scipy.sparse.coo_array(matrix)
    kept = (entries.row != entries.col) & (entries.data != 0)
    places = (entries.row[kept], entries.col[kept])
    return scipy.sparse.csr_array((np.ones(kept.sum(), bool), places), entries.shape)


def graph_of(edges: ArrayLike, size: int) -> "scipy.sparse.csr_array":
    """bool [n, n], from a user's pairs of genes [m, 2]."""
    ends = finite_numbers("edges", edges)
    if ends.size:
        check_array("edges", ends, (None, 2))
    ends, _ = check_genes("edges", ends.reshape(-1, 2), size)
    places = (ends.ravel(), ends[:, ::-1].ravel())
    return without_diagonal(scipy.sparse.csr_array((np.ones(ends.size), places), (size, size)))
