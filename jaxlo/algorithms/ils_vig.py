"""ILS that perturbs a gene together with its neighbours in the interaction graph."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.ils import IteratedSearch, State
from jaxlo.errors import InputError, check_choice
from jaxlo.linkage.interactions import LearnedGraph
from jaxlo.operators.walk import Queue, Walk
from jaxlo.problems.base import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class ILSVIG(IteratedSearch):
    graph: str = "auto"  # "known", "learned", or whichever the problem allows

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("graph", self.graph, ("auto", "known", "learned"))

    def check(self, problem: Problem, initial_count: int) -> None:
        if self.graph == "known" and not problem.has_structure:
            raise InputError(
                f"the interaction graph of {problem.name} is not known; use graph='learned'"
            )

    def begin(self, problem: Problem, state: State, capacity: Capacity) -> State:
        if self.graph != "learned" and problem.has_structure:
            return state
        return state._replace(walk=state.walk._replace(graph=LearnedGraph.empty(problem.size)))

    def perturb(self, problem: Problem, state: State, key: Array) -> State:
        walk, centre = state.walk, rng.below(key, problem.size)

        def gather_gene(gene: Array, queue: Queue) -> Queue:
            return queue.push(gene, gene != centre)

        # The queue is empty at a local optimum, so it can list the neighbours, each once.
        if walk.graph is None:
            queue = problem.for_each_neighbour(centre, gather_gene, walk.queue)
        else:
            queue = bits.for_each_set(loops.load(walk.graph.rows, centre), gather_gene, walk.queue)
        count = (queue.tail - queue.head).astype(jnp.int32)

        def change_some(turn: Array, moved: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk, allowed = moved
            choice_key, value_key = rng.split(rng.fold(key, turn))
            is_centre = turn == count
            chosen = is_centre | (rng.below(choice_key, count - turn) < allowed)
            gene = jnp.where(is_centre, centre, walk.queue.at(queue.head + turn))
            walk = loops.when(chosen, lambda walk: walk.scramble(problem, gene, value_key), walk)
            return walk, allowed - chosen

        start = (walk._replace(queue=queue), jnp.int32(max(problem.size // 2 - 1, 0)))
        return state._replace(walk=loops.for_range(0, count + 1, change_some, start)[0])
