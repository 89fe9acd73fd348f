"""ILS on the best solution that any method has found, with perturbations of connected genes."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Capacity
from jaxlo.algorithms.local.ils import IteratedSearch, State
from jaxlo.core import loops, rng
from jaxlo.operators.walk import Kick, Sight, Turn, Walk
from jaxlo.problems.landscape import Landscape

_SIZES = 5  # a cluster has up to 2, 4, ... 32 genes


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClusterSearch(IteratedSearch):
    def begin(self, problem: Landscape, state: State, capacity: Capacity) -> State:
        return state

    def step(self, problem: Landscape, state: State) -> State:
        def adopt(state: State) -> State:
            walk = Walk.start(problem, state.ledger.best_solution, state.key)
            score = state.ledger.kept_score
            return state._replace(walk=walk, score=score, accepted_score=score)

        is_behind = state.ledger.kept_score > jnp.maximum(state.score, state.accepted_score)
        return super().step(problem, loops.when(is_behind, adopt, state))

    def kick(self, problem: Landscape, memory: None, key: Array) -> Kick:
        """Each change queues its neighbours. The next is the first of them, or a random one."""
        scale_key, size_key, key = rng.split(key, 3)
        size = 1 + rng.below(size_key, 2 << rng.below(scale_key, _SIZES))
        is_compact = (scale_key & 1) == 1

        def turn(number: Array, sight: Sight) -> Turn:
            gene_key, waiting = rng.fold(key, number), sight.waiting
            rank = jnp.where(
                is_compact, jnp.minimum(number, waiting) - 1, rng.below(gene_key, waiting)
            )
            gene = jnp.where(number == 0, rng.below(gene_key, problem.size), sight.queued(rank))
            return Turn(gene, gene_key << 32, is_spared=sight.is_changed(gene))

        return Kick(size, turn, None)
