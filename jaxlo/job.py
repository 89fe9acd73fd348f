"""One call of `solve`, checked: what each run is given."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlo.algorithms.base import Algorithm, Buffered
from jaxlo.algorithms.presets import preset
from jaxlo.core import rng
from jaxlo.core.errors import InputError, check_choice, is_number, whole_number
from jaxlo.operators.gradient import gradient_start
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.constrained import functions_of
from jaxlo.problems.constraints.guides import with_guides
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.own.function import Function
from jaxlo.problems.own.host import HostFunction
from jaxlo.problems.padding import padded
from jaxlo.problems.relaxation import Relaxation
from jaxlo.problems.units import UNREACHABLE

DEFAULT_SECONDS = 30.0
_MOST_RUNS = 10**7
_GUIDES_SHARE = 0.25  # of a time limit
_GRADIENT_KEY = 2**40  # no algorithm folds this into a run's key

_log = logging.getLogger("jaxlo")


@dataclasses.dataclass(frozen=True)
class Job:
    problems: tuple[Landscape, ...]  # one for all runs, or one each
    padded: tuple[Landscape, ...]  # the same, as the program takes them
    algorithm: Buffered
    runs: int
    seed: int
    budget: int
    targets: tuple[int, ...]  # one for each problem
    time_limit: float | None
    initial: np.ndarray  # uint8 [1 or runs, k, n]
    record_solutions: bool = False
    target_value: float | None = None  # as the user gave it
    from_gradient: bool = False  # then `initial` only gives the shape
    patience: int | None = None
    guide_seconds: float = 0  # they count as search

    @property
    def is_hosted(self) -> bool:
        return isinstance(self.problems[0], HostFunction)

    @contextlib.contextmanager
    def calling_functions(self) -> Iterator[None]:
        """What the user's functions change meanwhile is no change of their identity."""
        with contextlib.ExitStack() as stack:
            parts = (part for problem in self.problems for part in functions_of(problem))
            for watched in {p.watched for p in parts if isinstance(p, Function | HostFunction)}:
                stack.enter_context(watched.calling() if watched else contextlib.nullcontext())
            yield

    def problem(self, run: int) -> Landscape:
        return self.problems[run % len(self.problems)]

    def target(self, run: int) -> int:
        return self.targets[run % len(self.targets)]

    def starts(self, run: int) -> np.ndarray:
        """uint8 [k, n]."""
        if self.from_gradient:
            key = rng.fold(jnp.uint64(rng.run_key(self.seed, run)), _GRADIENT_KEY)
            return np.asarray(gradient_start(self.problem(run), key))[None]
        return self.initial[run % len(self.initial)]


def make_job(
    problem: Problem | Sequence[Problem],
    algorithm: str | Algorithm,
    runs: int | None,
    seed: int,
    max_evaluations: int | None,
    target: float | None,
    time_limit: float | None,
    initial: ArrayLike | None,
    patience: int | None = None,
) -> Job:
    algorithm = _checked_algorithm(algorithm)
    check_limits(target, time_limit)
    problems, roomy, guide_seconds = _checked_problems(problem, algorithm, time_limit)
    runs = len(problems) if runs is None else whole_number("runs", runs, 1, _MOST_RUNS)
    if len(problems) not in (1, runs):
        raise InputError(f"a list of {len(problems)} instances makes as many runs, not {runs}")
    counters = [p.counts_calls for p in problems if isinstance(p, HostFunction) and p.counts_calls]
    if counters and len(set(counters)) < runs:
        raise InputError(
            f"{problems[0].name} counts its own calls; give a list of one object for each run"
        )
    if max_evaluations is None and target is None and time_limit is None and patience is None:
        time_limit = DEFAULT_SECONDS
    budget = (
        UNREACHABLE
        if max_evaluations is None
        else whole_number("max_evaluations", max_evaluations, 1)
    )
    if from_gradient := isinstance(initial, str):
        check_choice("initial", initial, ("gradient",))
        Relaxation.of(problems[0])  # refuses a problem that has none
        initial = np.zeros(problems[0].size)
    starts = _checked_initial(problems, initial, runs)
    algorithm.check(problems[0], starts.shape[1])
    _warn_if_out_of_reach(target, problems)
    targets = tuple(_target_score(instance, target) for instance in problems)
    return Job(
        problems,
        roomy,
        algorithm,
        runs,
        whole_number("seed", seed, 0, 2**128),
        budget,
        targets,
        time_limit,
        starts,
        target_value=target,
        from_gradient=from_gradient,
        patience=None if patience is None else whole_number("patience", patience, 1, 2**62),
        guide_seconds=guide_seconds,
    )


def check_limits(target: Any, time_limit: Any) -> None:
    if target is not None and not is_number(target):
        raise InputError(f"target must be a number, not {target!r}")
    if time_limit is not None and not (is_number(time_limit) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")


def signature(tree: Any) -> tuple[Any, ...]:
    """All that a compiled program depends on in a pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _checked_algorithm(given: str | Algorithm) -> Buffered:
    algorithm = given if isinstance(given, Algorithm) else preset(given)
    try:
        hash(algorithm)
    except TypeError as error:
        raise InputError(
            f"{type(algorithm).__name__} cannot name a compiled program ({error}); make it a "
            "frozen dataclass, with tuples in place of lists and arrays"
        ) from error
    return cast(Buffered, algorithm)  # any algorithm has its defaults


def _checked_problems(
    given: Any, algorithm: Buffered, time_limit: float | None
) -> tuple[tuple[Landscape, ...], tuple[Landscape, ...], float]:
    """The instances, the same in the shapes of their program, and the seconds for their guides."""
    problems = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not problems:
        raise InputError("the list of instances is empty")
    for problem in problems:
        if not isinstance(problem, Problem):
            raise InputError(
                f"expected a Problem, not {type(problem).__name__}; make one with jaxlo.load or "
                "jaxlo.problems.from_function"
            )
    distinct = {id(problem): problem for problem in problems}
    prepared = {place: problem.prepared() for place, problem in distinct.items()}
    forms, began = list(prepared.values()), time.perf_counter()
    if algorithm.takes_guides():
        forms = with_guides(forms, _GUIDES_SHARE * (time_limit or math.inf))
    seconds = time.perf_counter() - began
    roomy = dict(zip(prepared, padded(forms), strict=True))
    for number, problem in enumerate(problems):
        if signature(roomy[id(problem)]) != signature(roomy[id(problems[0])]):
            raise InputError(
                f"instance {number} ({problem.name}) differs from the first in kind, or in its "
                "number of genes or the shapes of its arrays; solve it on its own"
            )
    places = list(map(id, problems))
    return tuple(prepared[p] for p in places), tuple(roomy[p] for p in places), seconds


def _checked_initial(
    problems: tuple[Landscape, ...], initial: ArrayLike | None, runs: int
) -> np.ndarray:
    if initial is None:
        safe = [problem.feasible_start() for problem in problems]
        if any(start is None for start in safe):
            return np.zeros((1, 0, problems[0].size), np.uint8)
        return np.array(safe)[:, None]
    starts = problems[0].check_solutions(initial)
    if starts.ndim > 3 or (starts.ndim == 3 and len(starts) != runs):
        raise InputError(
            f"initial must have the shape [n], [k, n] or [runs, k, n], not {starts.shape}"
        )
    for problem in problems[1:]:
        if not np.array_equal(problem.alphabet, problems[0].alphabet):
            problem.check_solutions(initial)
    return starts[(None,) * (3 - starts.ndim)]


def _warn_if_out_of_reach(target: float | None, problems: tuple[Landscape, ...]) -> None:
    for problem in problems:
        best, sign = problem.optimum, problem.units.sign
        if target is not None and best is not None and sign * target > sign * best:
            message = "The target %s is beyond the optimum of %s, so runs are solved at %s."
            _log.warning(message, target, problem.name, best)
            return


def _target_score(problem: Problem, target: float | None) -> int:
    """A run stops at the target, and where nothing better can exist."""
    values = [value for value in (target, problem.optimum) if value is not None]
    ceiling = UNREACHABLE if problem.ceiling is None else problem.ceiling
    return min([ceiling, *map(problem.units.threshold, values)])
