"""The plan of the stored sweep version-1-objects. Leave it as it is."""

import dataclasses

from jaxlo.algorithms import GOMEA, ILS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Own(ILS):
    NOTE = "a constant"


PLAN = {
    "runs": 2,
    "max_evaluations": 200,
    "stop_at_optimum": False,
    "algorithms": [{"name": [GOMEA(population_size=4), Own()]}],
    "problems": [{"spec": "onemax:n=8"}],
}
