"""What the host knows of one run."""

import dataclasses
import math

import numpy as np

from jaxlo.ledger import Stop
from jaxlo.problems.units import UNSCORED

# Raise this with any change after which some algorithm would go on differently from a stored state,
# or from its seed. Unfinished runs of other revisions then go on from their best solutions.
STATE_REVISION = 3


@dataclasses.dataclass
class Record:
    """A run as of its last chunk."""

    run: int
    deadline: float = math.inf  # on the search's clock
    stop: Stop = Stop.RUNNING
    evaluations: int = 0
    nans: int = 0
    best_score: int = UNSCORED
    best_solution: np.ndarray | None = None  # uint8 [n]
    statistics: dict[str, float] = dataclasses.field(default_factory=dict)
    history: list[np.ndarray] = dataclasses.field(default_factory=list)  # int64 [rows, 2] each
    solutions: list[np.ndarray] = dataclasses.field(default_factory=list)  # uint8 [rows, n] each
    # The score of best_solution, if it has been found anew; UNSCORED if that is not best_score's.
    solution_score: int | None = None
    revision: int = STATE_REVISION  # under which its seed leads to this record; 0 for none
    carried_evaluations: int = 0  # made before its algorithm started anew from its best solution
    carried_nans: int = 0
    ahead: "Record | None" = None  # of a host function: the same, as of the last call

    def copy(self) -> "Record":
        return dataclasses.replace(self, history=[*self.history], solutions=[*self.solutions])

    def carried_over(self) -> "Record":
        return dataclasses.replace(
            self.copy(), revision=0, carried_evaluations=self.evaluations, carried_nans=self.nans
        )
