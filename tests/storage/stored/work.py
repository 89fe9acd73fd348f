"""The calls that wrote release-0.1, under jaxlo 0.1.0. Leave this file and that folder as they are.

The functions' source is part of their identity.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxlo
from jaxlo.problems import from_function

WEIGHTS = np.arange(400).reshape(20, 20) ** 3 % 23 - 11


class Meter:
    """Counts the calls of `measured`, and fails at one of them."""

    calls, fails_at = 0, None

    @classmethod
    def tick(cls):
        if cls.calls == cls.fails_at:
            raise ConnectionError("the instrument is off")
        cls.calls += 1


def measured(x):
    Meter.tick()
    return int(x @ WEIGHTS @ x)


def traced(x):
    return jnp.sum(x[:, None] * WEIGHTS * x)


GLASS, TRAP = jaxlo.load("spin-glass:n=100"), jaxlo.load("trap:n=100")
HOST, TRACED = from_function(measured, 20, host=True), from_function(traced, 20)

# A folder's problem, algorithm, and further arguments. The host function failed at its 300th call.
SOLVES = {
    "auto": (GLASS, "auto", {"runs": 2, "max_evaluations": 40_000}),
    "ils": (GLASS, "ils", {"runs": 2, "max_evaluations": 3000, "record_solutions": True}),
    "cgomea-p3": (TRAP, "cgomea-p3", {"max_evaluations": 3000}),
    "traced": (TRACED, "ils", {"max_evaluations": 600}),
    "host": (HOST, "auto", {"max_evaluations": 600}),
    "host-journal": (HOST, "ils", {"max_evaluations": 600, "checkpoint_seconds": 30}),
}
PLAN = {
    "runs": 2,
    "max_evaluations": 200,
    "algorithms": [{"name": ["auto", "ils", "cgomea-p3"]}],
    "problems": [
        {"spec": "trap:n=100"},
        {"file": Path(__file__).with_name("graph.txt")},
        {"spec": HOST},
    ],
}
