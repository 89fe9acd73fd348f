"""Finds the constraints that a QUBO holds as penalty terms.

P (sum of a group - k)² couples all pairs of the group by 2P, and takes P (2k - 1) from each gene's
cost. So the groups are cliques of large couplings, and the costs tell k. "At most one" has the
couplings alone. A wrong guess costs only time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from jaxlo.problems.constraints.rows import NO_BOUND, Rows
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.quadratic import DenseQuadratic, Quadratic, quadratic

_MOST_GENES = 2**14  # each gets two sets of bits as long as a solution
_NEARLY_ALL = 0.9
_SAMPLED, _WIDE_RANGE = 2**18, 16  # couplings; and their largest over their median
_MOST_GROUPS = 4  # with an exact count, for each gene: as in a sudoku


def split_penalties(problem: Quadratic) -> tuple[Landscape, Rows] | None:
    """The rest of the objective, and the rows. None unless nearly all genes are in one."""
    costs, size = -problem.linear, problem.size
    if size > _MOST_GENES or np.mean(costs < 0) < _NEARLY_ALL:
        return None
    couplings = -weight_matrix(problem)
    largest, is_cut = couplings.max(), _is_cut(problem)
    is_complete = (couplings.data > largest / 2).sum() == size * (size - 1)
    if largest <= -2 * couplings.min() or (is_cut and not is_complete):
        return None
    heavy = _heavy(couplings, float(np.median(-costs)), is_complete)
    if np.mean(np.diff(heavy.indptr) > 0) < _NEARLY_ALL:
        return None
    groups = list(_cliques(heavy))
    starts = np.cumsum([0, *map(len, groups)])
    entries = (np.ones(starts[-1], np.int64), np.concatenate(groups), starts)
    members = scipy.sparse.csr_array(entries, (len(groups), size))
    strengths = _strengths(heavy, members)
    counts = _counts(groups, strengths, costs, members.T @ strengths.astype(float))
    exact = np.flatnonzero(counts)
    counts[exact] = _reconciled(members[exact], strengths[exact], counts[exact], costs)
    rest = costs + members[exact].T @ (strengths * (2 * counts - 1) // 2)[exact]
    worths = np.maximum.reduceat(-rest[members.indices], starts[:-1])
    kept = np.flatnonzero((counts > 0) | (strengths >= _NEARLY_ALL * worths))
    members, counts, strengths = members[kept], counts[kept], strengths[kept]
    if np.mean(members.sum(axis=0) > 0) < _NEARLY_ALL:
        return None
    single, several = members[np.flatnonzero(counts <= 1)], members * (counts > 1)[:, None]
    couplings = couplings - (several * strengths[:, None]).T @ several
    couplings = couplings - couplings * (single.T @ single > 0)  # two of those are never both 1
    pairs = scipy.sparse.triu(couplings, 1, "coo")
    pairs.eliminate_zeros()
    objective = quadratic(0, -rest, np.stack([pairs.row, pairs.col], axis=1), -pairs.data)
    return objective, Rows.of(members, np.where(counts, counts, -NO_BOUND), np.maximum(counts, 1))


def is_stiff(problem: Quadratic) -> bool:
    """Whether it looks like any sum of squared constraints: no cut, and far from a random QUBO."""
    weights = _all_weights(problem)
    sample = weights[:: 1 + len(weights) // _SAMPLED].astype(float)
    if not sample.any() or _is_cut(problem):
        return False
    sizes = np.abs(sample[sample != 0])
    return bool(-sample.sum() > sizes.sum() / 2 or sizes.max() > _WIDE_RANGE * np.median(sizes))


def _all_weights(problem: Any) -> np.ndarray:
    """int64 [entries]: gene after gene."""
    is_dense = isinstance(problem, DenseQuadratic)
    return problem.matrix.ravel() if is_dense else problem.edges[: problem.starts[-1], 1]


def _is_cut(problem: Any) -> bool:
    """Whether each solution is as good as its complement."""
    if isinstance(problem, DenseQuadratic):
        sums = problem.matrix.sum(axis=1)
    else:
        sums = np.diff(np.append(0, np.cumsum(_all_weights(problem)))[problem.starts])
    return not (sums + 2 * problem.linear).any()


def weight_matrix(problem: Quadratic) -> "scipy.sparse.csr_array":
    """int64 [n, n], symmetric."""
    if isinstance(problem, DenseQuadratic):
        return scipy.sparse.csr_array(problem.matrix)
    starts, edges = problem.starts, problem.edges[: problem.starts[-1]]  # type: ignore[attr-defined]
    entries, shape = (edges[:, 1], edges[:, 0], starts), (problem.size, problem.size)
    weights = scipy.sparse.csr_array(entries, shape, copy=True)
    weights.sum_duplicates()
    return weights


def _heavy(
    couplings: "scipy.sparse.csr_array", reward: float, is_complete: bool
) -> "scipy.sparse.csr_array":
    """Those that look like penalties: many are equal, and they outweigh a gene's reward."""
    values, counts = np.unique(couplings.data, return_counts=True)
    is_large = (values > 0) & (values >= min(reward / 2, values[-1] / 2))
    is_common = is_large & (counts >= max(counts[is_large].sum() / 10, couplings.shape[0] / 2))
    if is_complete or not is_common.any():  # the objective may add to the penalties
        is_common = values > values[-1] / 2
    heavy = couplings.copy()
    heavy.data[heavy.data < values[is_common][0]] = 0
    heavy.eliminate_zeros()
    return heavy


def _cliques(graph: "scipy.sparse.csr_array") -> Iterator[list[int]]:
    """Maximal ones that cover every edge, grown greedily."""
    neighbours = []
    for row in np.split(graph.indices, graph.indptr[1:-1]):
        flags = np.zeros(graph.shape[0], bool)
        flags[row] = True
        neighbours.append(int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little"))
    uncovered = list(neighbours)
    for gene, candidates in enumerate(neighbours):
        while uncovered[gene]:
            clique, inside, left = [gene], 1 << gene, candidates
            while left:
                clique.append((left & uncovered[gene] or left).bit_length() - 1)
                inside, left = inside | 1 << clique[-1], left & neighbours[clique[-1]]
            for member in clique:
                uncovered[member] &= ~inside
            yield clique


def _strengths(heavy: "scipy.sparse.csr_array", members: "scipy.sparse.csr_array") -> np.ndarray:
    """int64 [groups]: the median coupling of each group's first gene with the others."""
    groups = np.repeat(np.arange(members.shape[0]), np.diff(members.indptr))
    heavy.sort_indices()
    values = heavy[members.indices[members.indptr[groups]], members.indices]
    middles = (members.indptr[:-1] + members.indptr[1:]) // 2
    return values[np.lexsort((values, groups))][middles]


def _counts(
    groups: list[list[int]], strengths: np.ndarray, costs: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """int64 [groups]: each one's k, or 0 for "at most one".

    `totals` [n] are the strengths of a gene's groups together.
    """
    counts, rest = np.zeros(len(groups), np.int64), costs.copy()
    for number in np.lexsort((strengths, np.fromiter(map(len, groups), int)))[::-1]:
        group, strength = groups[number], int(strengths[number])
        if len(group) > 2 and rest[group].max() <= -strength / 4:
            count = round(0.5 - float(np.median(costs[group] / totals[group])))
            counts[number] = count = min(max(count, 1), len(group) - 1)
            rest[group] += strength * (2 * count - 1) // 2
    # The cliques of an independent set leave genes out, and those of a cut hold each many times.
    memberships = sum(len(group) for group, count in zip(groups, counts, strict=True) if count)
    is_sound = np.mean(rest != costs) > 0.99 and memberships <= _MOST_GROUPS * len(costs)
    return counts * is_sound


def _reconciled(
    members: "scipy.sparse.csr_array", strengths: np.ndarray, counts: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Where a gene's groups differ in k, its cost tells only their sum. But all must hold at once.

    So counts that contradict each other give way to those of the penalties' real minimum.
    """

    def can_hold(counts: np.ndarray) -> bool:
        solution = scipy.sparse.linalg.lsqr(members.astype(float), counts)[0]
        return np.allclose(members @ solution, counts, rtol=0, atol=0.01)

    if members.sum(axis=0).max() < 2 or can_hold(counts):
        return counts
    roots, rewards = np.sqrt(strengths), members.T @ (strengths / 2) - costs
    found = scipy.sparse.linalg.lsqr((members * roots[:, None]).T, rewards)[0] / roots
    found = np.maximum(np.rint(found), 1).astype(np.int64)
    return found if can_hold(found) else counts
