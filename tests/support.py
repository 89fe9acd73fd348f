"""What several test files need."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxlo.core import loops, xla

SHARED = Path(__file__).parents[2] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not beside the project")
    return SHARED / name


def all_solutions(alphabet):
    return np.array(list(itertools.product(*map(range, alphabet))), np.uint8)


def random_solutions(problem, count, seed=0):
    return np.random.default_rng(seed).integers(0, problem.alphabet, (count, problem.size))


def outcome(result, runs=slice(None)):
    """All that a seed decides, in a form that == compares."""
    fields = (
        "best_value",
        "best_solution",
        "evaluations",
        "evaluations_to_best",
        "nan_evaluations",
        "stop",
    )
    histories = [(h.evaluations.tolist(), repr(h.values.tolist())) for h in result.history[runs]]
    return [repr(getattr(result, field)[runs].tolist()) for field in fields], histories


def quickly_run(function, *arguments):
    options = xla.compiler_options(jax.devices()[0], False)
    return jax.jit(function).lower(*arguments).compile(options)(*arguments)


def in_both_forms(function, *arguments):
    """The results of one run's function for each row of the arguments, equal in both forms."""
    with jax.enable_x64(True):
        narrow = quickly_run(
            lambda *rows: jax.lax.map(lambda row: function(*row), rows), *arguments
        )
        wide = quickly_run(loops.lockstep(function), *arguments)
    narrow, wide = jax.device_get((narrow, wide))
    jax.tree.map(np.testing.assert_array_equal, wide, narrow)
    return narrow
