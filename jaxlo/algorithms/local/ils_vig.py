"""ILS that perturbs a gene together with its neighbours in the interaction graph."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.local.ils import IteratedSearch, State
from jaxlo.core import rng
from jaxlo.core.errors import InputError, check_choice
from jaxlo.linkage.interactions import LearnedGraph
from jaxlo.operators.walk import Kick, Sight, Turn
from jaxlo.problems.landscape import Landscape


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILSVIG(IteratedSearch):
    graph: str = "auto"  # "known", "learned", or whichever the problem allows

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("graph", self.graph, ("auto", "known", "learned"))

    def check(self, problem: Landscape, initial_count: int) -> None:
        if self.graph == "known" and not problem.has_structure:
            raise InputError(
                f"the interaction graph of {problem.name} is not known; use graph='learned'"
            )

    def begin(self, problem: Landscape, state: State, capacity: Capacity) -> State:
        if self.graph != "learned" and problem.has_structure:
            return state
        return state._replace(walk=state.walk._replace(graph=LearnedGraph.empty(problem.size)))

    def kick(self, problem: Landscape, memory: None, key: Array) -> Kick:
        """The neighbours, or a random sample of them, and then the centre."""
        centre, most_neighbours = rng.below(key, problem.size), max(problem.size // 2 - 1, 0)

        def turn(number: Array, sight: Sight) -> Turn:
            choice_key, value_key = rng.split(rng.fold(key, number))
            is_centre, allowed = number == sight.listed, most_neighbours - sight.changes
            is_chosen = is_centre | (rng.below(choice_key, sight.listed - number) < allowed)
            return Turn(jnp.where(is_centre, centre, sight.queued(number)), value_key, ~is_chosen)

        return Kick(1, turn, None, around=centre)
