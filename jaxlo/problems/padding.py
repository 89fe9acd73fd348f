"""Instances in the shapes that a program takes: with idle entries, so that more of them share one.

Only the device sees these. Fingerprints and all that users call work on the instances themselves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.additive import Additive, Terms
from jaxlo.problems.structured.clauses import MaskedClauses
from jaxlo.problems.structured.quadratic import SparseQuadratic

_STEPS_PER_DOUBLING = 4


def padded(problems: Sequence[Any]) -> list[Landscape]:
    """Instances of one kind and size get the same shapes. Others come back as they are."""
    kinds = {(type(problem), problem.size) for problem in problems}
    kind = kinds.pop()[0] if len(kinds) == 1 else None
    if kind is SparseQuadratic:
        pairs = max(map(_rounded_pairs, problems))
        return [_with_pairs(problem, pairs) for problem in problems]
    # Alone, a sum of terms stays as it is: it is often evaluated whole, and would pay for padding.
    if kind in (Additive, MaskedClauses) and len(set(map(_term_shapes, problems))) > 1:
        return _with_common_terms(problems)
    return list(problems)


def _rounded_pairs(problem: SparseQuadratic) -> int:
    """At most a quarter more. The steps are in pairs for each gene, so lattices need none."""
    size, pairs = problem.size, len(problem.pair_weights)
    step = size * 2.0 ** math.floor(math.log2(pairs / size)) / _STEPS_PER_DOUBLING
    rounded = int(math.ceil(pairs / step) * step)
    # Annealing sizes its tiles by the power of two in this number, and must find the same one.
    tile = 2 ** int(size / (4 * pairs / size + 8)).bit_length() // 2
    most = (size * size - 8 * size * tile) // (4 * tile) if tile > 1 else rounded
    return max(pairs, min(rounded, most))


def _with_pairs(problem: SparseQuadratic, pairs: int) -> Landscape:
    if not (more := pairs - len(problem.pair_weights)):
        return problem
    loops = np.tile(np.arange(more, dtype=np.int32) % problem.size, (2, 1))
    return problem.replace(
        ends=np.concatenate([problem.ends, loops], axis=1),
        pair_weights=_grown(problem.pair_weights, pairs),
        edges=_grown(problem.edges, 2 * pairs),
    )


def _term_shapes(problem: Additive) -> tuple[Any, ...]:
    return len(problem.table), len(problem.members), *(g.genes.shape for g in problem.groups)


def _with_common_terms(problems: Sequence[Any]) -> list[Landscape]:
    shapes: dict[int, Any] = {}  # of each class of lengths
    for group in (group for problem in problems for group in problem.groups):
        shapes[_length_class(group)] = np.maximum(
            shapes.get(_length_class(group), 0), group.genes.shape
        )
    entries = 1 + max(len(problem.table) for problem in problems)
    incidences = max(len(problem.members) for problem in problems)
    found = [_with_terms(p, dict(sorted(shapes.items())), entries, incidences) for p in problems]
    if type(problems[0]) is not MaskedClauses:
        return found
    count = max(len(problem.penalties) for problem in problems)
    masks = ("positive", "negative", "penalties")
    return [p.replace(**{n: _grown(getattr(p, n).T, count).T for n in masks}) for p in found]


def _with_terms(
    problem: Additive, shapes: dict[int, Any], entries: int, incidences: int
) -> Landscape:
    """An idle term has no genes, and reads the table's last entry, which is 0."""
    own = {_length_class(group): group for group in problem.groups}
    nothing = Terms(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.int32), np.zeros(0, np.int32))
    groups, are_real = [], []
    for length_class, shape in shapes.items():
        genes, strides, bases = own.get(length_class, nothing)
        are_real.append(np.arange(shape[1]) < len(bases))
        bases = np.where(are_real[-1], _grown(bases, shape[1]), np.int32(entries - 1))
        groups.append(Terms(_grown(genes, *shape), _grown(strides, *shape), bases))
    is_real = np.concatenate(are_real)
    starts = problem.terms[np.append(0, np.cumsum(is_real)), 0]
    bases = np.concatenate([*(group.bases for group in groups), [0]])
    uses = np.stack([np.flatnonzero(is_real)[problem.uses[:, 0]], problem.uses[:, 1]], axis=1)
    return problem.replace(
        table=_grown(problem.table, entries),
        groups=tuple(groups),
        uses=_grown(uses.astype(np.int32), incidences),
        terms=np.stack([starts, bases], axis=1).astype(np.int32),
        members=_grown(problem.members, incidences),
    )


def _length_class(group: Terms) -> int:
    return (len(group.genes) - 1).bit_length()


def _grown(array: np.ndarray, *lengths: int) -> np.ndarray:
    """With zeros, along its first axes."""
    grown = np.zeros((*lengths, *array.shape[len(lengths) :]), array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown
