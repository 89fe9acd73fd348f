"""What several test files need."""

import itertools
from pathlib import Path

import numpy as np
import pytest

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
