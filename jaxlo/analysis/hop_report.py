"""Is a problem step-like? The paper's Tables 2 and 5 and its Figure 1, for one run."""

import dataclasses

import numpy as np

from jaxlo.analysis.hop_counts import hops, share_not_applicable
from jaxlo.problems.base import Problem

# Usual benchmarks have means up to 1.5 in the paper, and up to about 1.9 here.
_USUAL_MEAN, _STEP_LIKE_MEAN, _ENOUGH_IMPROVEMENTS = 2.25, 3.0, 5


@dataclasses.dataclass(frozen=True, eq=False)
class HopReport:
    hops: np.ndarray  # int64 [improvements]
    not_applicable: float
    covered: float  # the share of the way to the optimum that the run went; 1 if none is known

    @classmethod
    def of(cls, problem: Problem, solutions: np.ndarray) -> "HopReport":
        counts, (first, last) = hops(problem, solutions), problem.evaluate(solutions[[0, -1]])
        way = 0 if problem.optimum is None else problem.optimum - first
        return cls(
            counts, share_not_applicable(problem, solutions), (last - first) / way if way else 1.0
        )

    @property
    def step_like(self) -> bool | None:
        """None where the run does not tell."""
        if len(self.hops) < _ENOUGH_IMPROVEMENTS:
            return None
        if self.hops.mean() >= _STEP_LIKE_MEAN:
            return True
        # A run that is stuck on the first step has few hops too.
        return False if self.hops.mean() <= _USUAL_MEAN and self.covered >= 1 / 3 else None

    @property
    def stuck(self) -> bool:
        return self.step_like is None and (
            len(self.hops) < _ENOUGH_IMPROVEMENTS or self.covered < 1 / 3
        )
