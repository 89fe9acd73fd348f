"""MAXCUT, QUBO and Ising problems from arrays."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.constrained import constrained
from jaxlo.problems.structured.graphs import check_genes
from jaxlo.problems.structured.quadratic import quadratic
from jaxlo.problems.units import Units, finite_numbers, fixed_point


def maxcut(
    edges: Any, weights: ArrayLike | None = None, *, n: int | None = None, constraints: Any = None
) -> Problem:
    """Maximise the weight of the edges [m, 2] whose ends differ. Vertices count from 0.

    An edge given twice counts twice, and a self-loop is never cut. `edges` may also be a networkx
    graph, whose nodes become the labels; `weights` then names the attribute, "weight" by default.
    `constraints` are as in `linear`.

    >>> int(maxcut([(0, 1), (1, 2), (0, 2)], [1, 2, 4]).evaluate([1, 0, 0]))
    5
    """
    if hasattr(edges, "is_multigraph"):
        return constrained(_from_networkx(edges, weights, n), constraints)
    ends = finite_numbers("edges", edges)
    if ends.size and (ends.ndim != 2 or ends.shape[1] != 2):
        raise InputError(f"edges must have the shape [m, 2], not {ends.shape}")
    ends, n = check_genes("vertices", ends.reshape(-1, 2), n)
    values = finite_numbers("weights", np.ones(len(ends), int) if weights is None else weights)
    if values.shape != (len(ends),):
        raise InputError(f"{len(ends)} edges need as many weights, not the shape {values.shape}")
    scores, units = _scores(values, "max")
    linear = _sum_at_ends(n, ends, scores)
    return constrained(
        quadratic(0, linear, ends, -2 * scores, name="maxcut", units=units), constraints
    )


def _from_networkx(graph: Any, attribute: Any, n: int | None) -> Problem:
    if n is not None or not isinstance(attribute, str | None):
        raise InputError("a networkx graph takes no n, and as weights only an attribute's name")
    if not len(graph):
        raise InputError("the graph has no nodes")
    genes = {node: gene for gene, node in enumerate(graph)}
    edges = list(graph.edges(data=attribute or "weight", default=None if attribute else 1))
    for first, second, weight in edges:
        if weight is None:
            raise InputError(
                f"the edge {first!r} to {second!r} has no attribute {attribute or 'weight'!r}"
            )
    ends = [(genes[first], genes[second]) for first, second, _ in edges]
    return maxcut(ends, [weight for *_, weight in edges], n=len(genes)).replace(labels=tuple(genes))


def qubo(Q: Any, *, direction: str = "min", constraints: Any = None) -> Problem:
    """Minimise x'Qx for a square matrix, dense or `scipy.sparse`. Both triangles count.

    `constraints` are as in `linear`.

    >>> int(qubo([[-1, 3], [0, -1]]).evaluate([1, 1]))
    1
    """
    n, ends, values = _entries("Q", Q)
    scores, units = _scores(values, direction)
    ends, scores = _upper_triangle(n, ends, scores)
    problem = quadratic(0, np.zeros(n, np.int64), ends, scores, name="qubo", units=units)
    return constrained(problem, constraints)


def ising(J: Any, h: ArrayLike | None = None, *, constraints: Any = None) -> Problem:
    """Minimise the energy -s'Js - h's, where spin s = 2x - 1.

    Every entry of J counts once: give one triangle, or halve a symmetric matrix. `constraints` are
    as in `linear`: on the genes x, which are 0 or 1, and not on the spins.

    >>> int(ising([[0, 1], [0, 0]], [0, 2]).evaluate([1, 1]))
    -3
    """
    n, ends, couplings = _entries("J", J)
    biases = finite_numbers("h", np.zeros(n, int) if h is None else h)
    if biases.shape != (n,):
        raise InputError(f"h must have {n} entries like a row of J, not the shape {biases.shape}")
    scores, units = _scores(np.concatenate([biases, couplings]), "min")
    problem = spin_problem(-scores[:n], *_upper_triangle(n, ends, -scores[n:]), units)
    return constrained(problem, constraints)


def ising_from_edges(n: int, ends: np.ndarray, couplings: np.ndarray) -> Problem:
    """The same for couplings on the edges [m, 2], with no field."""
    scores, units = _scores(couplings, "min")
    return spin_problem(np.zeros(n, np.int64), ends, -scores, units)


def spin_problem(
    biases: np.ndarray, ends: np.ndarray, couplings: np.ndarray, units: Units
) -> Problem:
    """The score h's + sum of J s s, rewritten for genes that are 0 or 1."""
    linear = 2 * biases - 2 * _sum_at_ends(len(biases), ends, couplings)
    constant = int(couplings.sum() - biases.sum())
    return quadratic(constant, linear, ends, 4 * couplings, name="ising", units=units)


def _scores(values: np.ndarray, direction: str) -> tuple[np.ndarray, Units]:
    whole, scale = fixed_point(values, float(np.abs(values, dtype=float).sum()))
    units = Units(direction, scale)
    return units.sign * whole, units


def _sum_at_ends(n: int, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros(n, np.int64)
    np.add.at(sums, ends.ravel(), np.repeat(weights, 2))
    return sums


def _entries(name: str, matrix: Any) -> tuple[int, np.ndarray, np.ndarray]:
    """A square matrix's size, and the places [m, 2] and values [m] of its entries."""
    sparse = scipy.sparse.issparse(matrix)
    if isinstance(matrix, dict) and not sparse:
        raise InputError(f"{name} must be a matrix; jaxlo.interop.dimod.Sampler takes a dict")
    matrix = matrix if sparse else finite_numbers(f"the entries of {name}", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be a square matrix, not of the shape {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix)
    ends = np.stack([entries.row, entries.col], axis=1).astype(np.int64)
    return matrix.shape[0], ends, finite_numbers(f"the entries of {name}", entries.data)


def _upper_triangle(n: int, ends: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair once, with the sum of its entries."""
    pairs, owners = np.unique(ends.min(axis=1) * n + ends.max(axis=1), return_inverse=True)
    sums = np.zeros(len(pairs), np.int64)
    np.add.at(sums, owners, scores)
    return np.stack(np.divmod(pairs, n), axis=1), sums
