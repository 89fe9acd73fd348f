"""Whether a time limit holds, and whether runs that wait get their share of it."""

import time
from argparse import Namespace

import numpy as np

import jaxlo
from benchmarks.cases import header, row
from jaxlo.algorithms.presets import PRESETS
from jaxlo.engine.memory import cores
from jaxlo.problems import Problem

_LIMITS = (0.25, 1.0)


def time_limits(options: Namespace) -> None:
    """Seconds that `solve` took, compilation aside; and the fewest evaluations over the most."""
    limits = (f"{limit:g} s: {what}" for limit in _LIMITS for what in ("took", "share"))
    header("Algorithm", "Problem", "Mode", *limits, "Holds")
    runs = options.runs or 2 * cores() + 1
    problems = [jaxlo.load(options.problem)] if options.problem else [_assignment(14), _trap()]
    for name in options.algorithms or PRESETS:
        for problem in problems:
            try:
                jaxlo.algorithms.preset(name).check(problem, 0)
            except jaxlo.InputError:
                continue
            for mode in options.modes:
                timed = [_timed(problem, name, mode, runs, limit) for limit in _LIMITS]
                holds = all(
                    took <= limit + max(0.05, 0.1 * limit)
                    for limit, (took, _) in zip(_LIMITS, timed, strict=True)
                )
                row(name, problem.name, mode, *np.ravel(timed).tolist(), "yes" if holds else "NO")


def _timed(problem: Problem, name: str, mode: str, runs: int, limit: float) -> tuple[float, float]:
    began = time.perf_counter()
    result = jaxlo.solve(problem, name, runs=runs, time_limit=limit, mode=mode, progress=False)
    took = time.perf_counter() - began - result.compile_seconds
    return took, result.evaluations.min() / result.evaluations.max()


def _assignment(size: int) -> Problem:
    """A dense one-hot QUBO with heavy penalties, on which steps differ much in cost."""
    places, facilities = np.divmod(np.arange(size**2), size)
    clash = (places[:, None] == places) ^ (facilities[:, None] == facilities)
    distances = np.random.default_rng(0).integers(1, 1000, (size, size))
    follows = (places[:, None] + 1) % size == places
    costs = follows * distances[facilities[:, None], facilities]
    penalties = 10_000 * (clash - 2 * np.eye(size**2, dtype=int))
    return jaxlo.problems.qubo(costs + penalties).replace(name="one-hot QUBO")


def _trap() -> Problem:
    return jaxlo.load("trap:n=1000").replace(optimum=None, ceiling=None)
