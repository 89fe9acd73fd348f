"""Host-side helpers for lists of genes and sparse rows."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxlo.errors import InputError, whole_number

MOST_GENES = 10**8


def check_genes(name: str, genes: ArrayLike, n: int | None) -> tuple[np.ndarray, int]:
    """The gene numbers as int64, and n: by default, one more than the largest of them."""
    array = np.asarray(genes)
    if array.size and (array.dtype.kind not in "iuf" or (array != np.floor(array)).any()):
        raise InputError(f"{name} must be whole numbers")
    if array.size and array.min() < 0:
        raise InputError(f"{name} count from 0, but one is {array.min()}")
    if n is None and not array.size:
        raise InputError(f"there are no {name}, so the number of genes n must be given")
    n = whole_number("n", array.max() + 1 if n is None else n, 1, MOST_GENES)
    if array.size and array.max() >= n:
        raise InputError(f"{name} count from 0 to n - 1 = {n - 1}, but one is {array.max()}")
    return array.astype(np.int64), n


def row_starts(rows: np.ndarray, count: int) -> np.ndarray:
    """int32 [count + 1]: where each row begins, once the entries are sorted by row."""
    return np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=count))]).astype(np.int32)


def without_diagonal(matrix: Any) -> scipy.sparse.csr_array:
    """bool [n, n]: the non-zero entries off the diagonal."""
    entries = scipy.sparse.coo_array(matrix)
    kept = (entries.row != entries.col) & (entries.data != 0)
    places = (entries.row[kept], entries.col[kept])
    return scipy.sparse.csr_array((np.ones(kept.sum(), bool), places), entries.shape)
