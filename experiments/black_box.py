"""`auto` for a paper's table, where no algorithm may know the problem's structure."""

import dataclasses
from typing import Any

from jaxlo.algorithms import Auto
from jaxlo.algorithms.auto.choice import black_box_portfolio


@dataclasses.dataclass(frozen=True)
class BlindAuto(Auto):
    """It takes the methods for a black box, which only ask for values."""

    def portfolio(self, problem: Any) -> Any:
        return black_box_portfolio(problem)

    def takes_guides(self) -> bool:
        return False


AUTO = {"name": BlindAuto(), "label": "auto"}
