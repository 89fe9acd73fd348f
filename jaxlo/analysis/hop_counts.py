"""Hop analysis (Przewozniczek et al. 2026, section 4.2): do improvements depend on earlier ones?

An improvement's modification is the genes that it changed, with their new values. It applies to
an earlier solution if it improves that one too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.core import loops, xla
from jaxlo.core.errors import InputError
from jaxlo.core.loops import load, store
from jaxlo.problems.base import Problem
from jaxlo.problems.landscape import Landscape, Tracker


class _Modifications(NamedTuple):
    """Modification i leads from solution i - 1 to solution i."""

    starts: Any  # int32 [solutions + 1]: modification i is entries starts[i] to starts[i + 1]
    genes: Any  # int32 [entries]
    values: Any  # uint8 [entries]


def hops(problem: Problem, solutions: ArrayLike, *, earliest: bool = False) -> np.ndarray:
    """int64 [improvements]: the hops from each improvement back to the first solution.

    `solutions` is [1 + improvements, n], each better than the one before, as in
    `solve(..., record_solutions=True).history[run].solutions`. This is the paper's upper bound:
    a modification moves back for as long as it applies, and hops on from where it stops. With
    `earliest` it goes to the first solution to which it applies, past any to which it does not.

    >>> from jaxlo import load
    >>> hops(load("leading-ones:n=3"), [[0, 0, 0], [1, 0, 0], [1, 1, 0]]).tolist()
    [1, 2]
    """
    sequence = _improving(problem, solutions)
    applying = _tester(problem, sequence)
    # All modifications move back together, so that each solution is set up once.
    landing, moving = np.arange(len(sequence)) - 1, np.zeros(0, np.int32)
    for earlier in reversed(range(len(sequence) - 2)):
        moving = np.append(moving, earlier + 2)
        applies = applying(earlier, moving)
        landing[moving[applies]] = earlier
        moving = moving if earliest else moving[applies]
    counts = np.zeros(len(sequence), np.int64)
    for improvement in range(1, len(sequence)):
        counts[improvement] = 1 + counts[landing[improvement]]
    return counts[1:]


def share_not_applicable(problem: Problem, solutions: ArrayLike) -> float:
    """The share of the improvements that do not improve the first solution: the paper's Table 2."""
    sequence = _improving(problem, solutions)
    if len(sequence) == 1:
        return float("nan")
    return float(np.mean(~_tester(problem, sequence)(0, np.arange(1, len(sequence)))))


def whole_climbs(solutions: ArrayLike) -> np.ndarray:
    """An ILS run's solutions, with each perturbation and the climb after it as one improvement.

    That is what the paper's ILS-SLL stores. The first climb keeps all its steps.
    """
    sequence = np.asarray(solutions)
    jumps = (sequence[1:] != sequence[:-1]).sum(axis=1) > 1
    climbs_on = np.logical_or.accumulate(jumps) & ~jumps
    return sequence[~np.append(climbs_on, False)]


def _improving(problem: Problem, solutions: ArrayLike) -> np.ndarray:
    if solutions is None:
        raise InputError("there are no solutions; solve with record_solutions=True")
    sequence = problem.check_solutions(solutions)
    if sequence.ndim != 2 or not len(sequence):
        raise InputError(f"solutions must have the shape [count, n], not {sequence.shape}")
    scores = problem.scores(sequence)
    if len(worse := np.flatnonzero(scores[1:] <= scores[:-1])):
        raise InputError(f"solution {worse[0] + 1} is no better than the one before it")
    return sequence


def _tester(problem: Problem, sequence: np.ndarray) -> Callable[[int, np.ndarray], np.ndarray]:
    """(a solution's number, modifications' numbers [m]) -> bool [m]: which of them apply to it."""
    rows, genes = np.nonzero(sequence[1:] != sequence[:-1])
    starts = np.searchsorted(rows + 1, np.arange(len(sequence) + 1))
    entries = (
        np.append(genes, 0).astype(np.int32),
        np.append(sequence[rows + 1, genes], np.uint8(0)),
    )
    device, problem = jax.local_devices()[0], problem.prepared()
    with jax.enable_x64(True):
        fixed = jax.device_put((problem, _Modifications(starts.astype(np.int32), *entries)), device)
        arguments = (*fixed, sequence[0], np.zeros(len(sequence), np.int32))
        tuned, fused = xla.tuned_for(_which_apply, arguments, device.platform)
        program = jax.jit(tuned).lower(*arguments).compile(xla.compiler_options(device, fused))

    def test(solution: int, chosen: np.ndarray) -> np.ndarray:
        padded = np.pad(chosen.astype(np.int32), (0, len(sequence) - len(chosen)))
        with jax.enable_x64(True):
            return np.asarray(program(*fixed, sequence[solution], padded))[: len(chosen)]

    return test


def _which_apply(
    problem: Landscape, modifications: _Modifications, solution: Array, numbers: Array
) -> Array:
    """bool [solutions]. `numbers` is int32 [solutions], padded with zeros."""
    starts, genes, values = modifications

    def test(place: Array, tested: tuple[Tracker, Array]) -> tuple[Tracker, Array]:
        number = load(numbers, place)
        first, last = load(starts, number), load(starts, number + 1) - 1

        def modify(entry: Array, tracker: Tracker) -> Tracker:
            return problem.assign(tracker, load(genes, entry), load(values, entry))

        def undo(entry: Array, tracker: Tracker) -> Tracker:
            return problem.assign(tracker, load(genes, entry), load(solution, load(genes, entry)))

        # The last gene is only probed, so a modification of one gene writes nothing.
        tracker = loops.for_range(first, last, modify, tested[0])
        applies = problem.probe(tracker, load(genes, last), load(values, last)) > score
        return loops.for_range(first, last, undo, tracker), store(tested[1], place, applies)

    start = problem.track(solution)
    score, count = problem.tracked_score(start), jnp.sum(numbers > 0)
    return loops.for_range(0, count, test, (start, jnp.zeros(len(numbers), bool)))[1]
