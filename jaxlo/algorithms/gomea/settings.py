"""GOMEA's settings, and the parts that they name."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxlo.algorithms.gomea.schedule import first_size
from jaxlo.algorithms.procedure import Procedural
from jaxlo.algorithms.settings import added, check_counts, check_fit, check_part, check_switches
from jaxlo.core.errors import InputError, check_choice, check_share, whole_number
from jaxlo.linkage import models
from jaxlo.linkage.models import Learner, LinkageModel
from jaxlo.operators.climbing import CLIMBERS, Climber, Climbing
from jaxlo.operators.mixing import Mixing, MixingOperator
from jaxlo.problems.landscape import Landscape

_TREES = ("tree", "dled", "graph")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Procedural):
    scheme: str = "single"  # or "ims", "p3", "p3mi"
    population_size: int | None = None  # 128 for "single"; the first population's 2 for "ims"
    max_generations: int = 200  # of one population
    conditional: bool = False  # CGOM
    threshold: float = 0.8  # CGOM's λ
    forced_improvement: bool = True
    exhaustive_donors: bool = True
    climber: str | Climber = "single"  # SIHC; or "exhaustive" for EHC, or "none"
    # Or "dled", "graph", "univariate", or subsets.
    linkage: str | Sequence[Sequence[int]] | LinkageModel = "tree"
    similarity: str = "nmi"  # or "mi"
    filtered: bool = True
    order: str = "ascending"  # or "random"
    tournament: bool = True
    mixing: MixingOperator | None = added()  # by default, the subset is copied from the donor

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, ("single", "ims", "p3", "p3mi"))
        check_part("climber", self.climber, Climber, ("single", "exhaustive", "none"))
        check_choice("similarity", self.similarity, ("nmi", "mi"))
        check_choice("order", self.order, ("ascending", "random"))
        check_switches(
            self, "conditional", "forced_improvement", "exhaustive_donors", "filtered", "tournament"
        )
        check_share("threshold", self.threshold)
        check_counts(self, max_generations=1)
        if self.mixing is not None:
            check_part("mixing", self.mixing, MixingOperator)
        if self.population_size is not None:
            if self.is_pyramid:
                raise InputError(f"the scheme {self.scheme} has no population_size")
            check_counts(self, population_size=2)
        if isinstance(self.linkage, str | type | LinkageModel):
            check_part("linkage", self.linkage, LinkageModel, (*_TREES, "univariate"))
        else:
            object.__setattr__(self, "linkage", _checked_subsets(self.linkage))
        if (
            self.conditional
            and not isinstance(self.linkage, Learner)
            and self.linkage not in _TREES
        ):
            raise InputError("CGOM needs linkage 'tree', 'dled' or 'graph'; set conditional=false")

    def check(self, problem: Landscape, initial_count: int) -> None:
        self.learner.check(problem)
        if self.scheme == "single":
            check_fit(initial_count, self.first_size)

    @property
    def is_pyramid(self) -> bool:
        return self.scheme in ("p3", "p3mi")

    @property
    def keeps_counts(self) -> bool:
        """Whether donors are only ever added, so that their pair counts stay valid."""
        return self.is_pyramid and not self.tournament

    @property
    def first_size(self) -> int:
        return 1 if self.is_pyramid else first_size(self.population_size, self.scheme)

    @property
    def learner(self) -> Learner:
        tree = self.filtered, self.threshold if self.conditional else None
        match self.linkage:
            case Learner():
                return self.linkage
            case "tree":
                return models.LinkageTree(*tree, normalised=self.similarity == "nmi")
            case "dled":
                return models.EmpiricalTree(*tree)
            case "graph":
                return models.GraphTree(*tree)
        return models.FixedSubsets(None if isinstance(self.linkage, str) else self.linkage)

    @property
    def climbing(self) -> Climbing:
        return CLIMBERS[self.climber] if isinstance(self.climber, str) else self.climber

    @property
    def rules(self) -> Mixing:
        return Mixing(
            conditional=self.conditional,
            exhaustive_donors=self.exhaustive_donors,
            forced_improvement=self.forced_improvement,
            random_order=self.order == "random",
            operator=self.mixing,
        )


def _checked_subsets(subsets: Any) -> tuple[tuple[int, ...], ...]:
    try:
        fos = tuple(tuple(whole_number("a gene in linkage", g, 0) for g in s) for s in subsets)
    except TypeError as error:
        raise InputError(
            f"linkage must be a name, a LinkageModel or a list of lists of genes, not {subsets!r}"
        ) from error
    if not fos or not all(fos):
        raise InputError("linkage needs at least one subset, and none may be empty")
    return fos
