"""`auto`: the methods that suit what a problem offers, and their shares. docs/auto.md says why."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.auto.blocks import BlockSearch
from jaxlo.algorithms.auto.portfolio import Member, Portfolio, State, probes_per_mixing
from jaxlo.algorithms.auto.surrogate import Surrogate
from jaxlo.algorithms.auto.valley import ValleySearch
from jaxlo.algorithms.base import Capacity, Phased
from jaxlo.algorithms.gomea.algorithm import GOMEA
from jaxlo.algorithms.local.anneal import Anneal
from jaxlo.algorithms.local.ils_cluster import ClusterSearch
from jaxlo.algorithms.local.lane_anneal import LaneAnneal
from jaxlo.algorithms.local.mutation import MutationSearch
from jaxlo.algorithms.local.weighting import Weighting
from jaxlo.ledger import Ledger
from jaxlo.operators.start import given_starts
from jaxlo.population import pyramid
from jaxlo.problems.constraints.constrained import Constrained
from jaxlo.problems.constraints.guides import has_guide
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.knapsack import Knapsack
from jaxlo.problems.structured.quadratic import DenseQuadratic, Quadratic

CGOMEA_P3 = GOMEA(
    scheme="p3", conditional=True, forced_improvement=False, order="random", tournament=False
)
MANY_VALUES = 16  # no affordable population shows which of more values go together
_MOST_MIXED_GENES = 4096  # a pyramid's pair counts take 2 GB here
_LOCAL_SEARCHES = (Member(Anneal(recombine=True)), Member(ClusterSearch()))
_MIXING_PRICE, _BLOCK_PRICE, _LANES = 3, 12, 16
_STAMINA, _MOST_STAMINA = 32, 4096  # of mutation: for each gene, and in all
_WIDE_GOMEA = dataclasses.replace(CGOMEA_P3, scheme="p3mi", conditional=False)
_MOST_LEARNED_GENES = 2**14  # the polynomial's graph takes a bit for each pair
_FIRST_MUTATIONS = 1024  # no model pays off sooner, and an easy problem then needs none compiled
_CLUSTER_PRICE = 2048  # in tries by the lanes: about a twentieth of the time
_FIRST_CLUSTER_SWEEPS = 8  # so that a small budget gives a good solution too


def portfolio_for(problem: Landscape) -> Portfolio:
    is_small = problem.size <= _MOST_MIXED_GENES
    if has_guide(problem):
        return _guided_portfolio(problem)
    if isinstance(problem, Quadratic):
        wait = _FIRST_CLUSTER_SWEEPS * problem.size
        prices = (32, _lanes_price(problem)) if problem.is_stiff else (_CLUSTER_PRICE, 1)
        return Portfolio(
            (Member(ClusterSearch(), prices[0]), Member(LaneAnneal(), prices[1], wait))
        )
    if problem.has_deltas:
        mixes = is_small and problem.largest_alphabet <= MANY_VALUES
        if not problem.has_structure:
            return Portfolio((Member(CGOMEA_P3 if mixes else Anneal()),))
        return Portfolio((Member(CGOMEA_P3, probes_per_mixing(problem)),) * mixes + _LOCAL_SEARCHES)
    return black_box_portfolio(problem)


def _guided_portfolio(problem: Landscape) -> Portfolio:
    """Other methods stand by where the constraints were only implied, and may be a wrong guess."""
    if isinstance(problem, Constrained):
        return Portfolio((Member(Weighting()),))
    members = [Member(Weighting(), 64), Member(ClusterSearch(), 1024, 2**17)]
    if isinstance(problem, Quadratic):
        lanes = Member(LaneAnneal(), _lanes_price(problem), 2**21)
        members[1:] = Member(ClusterSearch(), 64, 2**17), lanes
    return Portfolio(tuple(members))


def _lanes_price(problem: Quadratic) -> int:
    """Under penalties, for under half of the time: no one temperature suits them and the costs."""
    return 64 if isinstance(problem, DenseQuadratic) else 4


def black_box_portfolio(problem: Landscape) -> Portfolio:
    """Where calls go side by side, a method that makes one at a time pays for a whole batch."""
    size, lanes = problem.size, _LANES if getattr(problem, "is_wide", False) else 1
    wait, is_small = max(_FIRST_MUTATIONS, 2 * size), size <= _MOST_MIXED_GENES
    members = [Member(MutationSearch(offspring=lanes), stamina=min(_STAMINA * size, _MOST_STAMINA))]
    if is_small:
        members.append(Member(CGOMEA_P3 if lanes == 1 else _WIDE_GOMEA, _MIXING_PRICE, wait))
    if problem.binary:
        members.append(Member(ValleySearch(), lanes, 2 * wait * lanes))
        members.append(Member(BlockSearch(), _BLOCK_PRICE * lanes, 2 * wait * lanes))
    if problem.binary and size <= _MOST_LEARNED_GENES:
        members.append(Member(Surrogate(Portfolio(_LOCAL_SEARCHES)), lanes, 2 * wait * lanes))
    return Portfolio(tuple(members), forgiving=True, growing=int(is_small))


@dataclasses.dataclass(frozen=True)
class Auto(Phased):
    """The best that jaxlo has for a problem. It has no settings, and may change with a release."""

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        if isinstance(problem, Knapsack):
            starts = given_starts(problem, initial), problem.greedy_packing()[None]
            initial = jnp.concatenate(starts)
        return self.portfolio(problem).init(problem, key, ledger, initial, capacity)

    def portfolio(self, problem: Landscape) -> Portfolio:
        return portfolio_for(problem)

    def takes_guides(self) -> bool:
        return True

    def phases(self, problem: Landscape) -> list[Callable[[State], State]]:
        return self.portfolio(problem).phases(problem)

    def phase(self, problem: Landscape, state: State) -> Array:
        return state.portfolio.phase(problem, state)

    def certain_phases(self, problem: Landscape, budget: int) -> list[int]:
        return self.portfolio(problem).certain_phases(problem, budget)

    def changing(self, problem: Landscape, state: State, phase: int) -> State:
        return state.portfolio.changing(problem, state, phase)

    def longest_step(self, problem: Landscape) -> int:
        return self.portfolio(problem).longest_step(problem)

    def capacity(self, problem: Landscape) -> Capacity:
        return self.portfolio(problem).capacity(problem)

    def full(self, state: State) -> Array:
        return state.portfolio.full(state)

    def grown(self, capacity: Capacity, full: tuple[bool, ...]) -> Capacity:
        return pyramid.grown(capacity, full)

    def essentials(self, state: Any) -> State:
        return state.portfolio.essentials(state)

    def scratch_bytes(self, problem: Landscape) -> int:
        return self.portfolio(problem).scratch_bytes(problem)
