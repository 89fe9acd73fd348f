"""Learn a black box's terms, search the learned polynomial, and evaluate what looks best.

The search works on cached deltas and asks the problem nothing. Each solution that it offers is
evaluated, and if the polynomial was wrong about it, learning goes on.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.auto.portfolio import Portfolio, Volunteer, probes_per_mixing
from jaxlo.algorithms.base import Capacity, Phased
from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import load
from jaxlo.ledger import Ledger
from jaxlo.linkage.cliques import Cliques, missing_edge
from jaxlo.linkage.terms import Finding, Reference, longest_search, missing_term, tolerance
from jaxlo.operators.elimination import best_if_narrow
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.polynomial import Polynomial

# The tests of a gene, by its number of right predictions in a row.
_ALONE, _ALL, _MOST, _HALF, _WITNESS, _PASSED = range(6)
# Other methods get an evaluation for each of the learner's once a gene takes so many to learn.
_EVEN_EFFORT, _FIRST_GENES = 128, 16
# Cliques are tried while they have credit: a miss takes 1, and a term of over two genes gives this.
_CREDIT, _FIRST_CREDIT, _MOST_CREDIT = 8, 128, 2048
_NEVER = 2**56
_TERMS_PER_PROBE = 4  # of each gene: so many make a move as dear again
_FREE_SWEEPS = 4096  # of the search, after each improvement that it brings


class State(NamedTuple):
    ledger: Ledger
    key: Array  # uint64 []
    reference: Reference
    model: Polynomial
    genes: Array  # int32 [n]: in the order in which they join the model
    position: Array  # int32 []: in that order; n once all have
    joined: Array  # uint64 [words]
    test: Array  # int32 []
    pending: Array  # uint64 [words]: a term that waits for its cliques to be tried
    cliques: Cliques
    credit: Array  # int32 []
    has_failed: Array  # bool []
    spent: Array  # int64 []: evaluations
    cost: Array  # int64 []: their price, in 1 / _EVEN_EFFORT of an evaluation
    search: Any  # the state of the search, with a ledger of its own
    is_stale: Array  # bool []: whether the model has changed under it
    is_exact: Array  # bool []: whether it began at the model's optimum
    probes: Array  # int64 []: made by the search, less those forgiven


@dataclasses.dataclass(frozen=True)
class Surrogate(Volunteer, Phased):
    search: Portfolio

    def init(
        self,
        problem: Landscape,
        key: Array,
        ledger: Ledger | None = None,
        initial: Array | None = None,
        capacity: Capacity | None = None,
    ) -> State:
        order_key, key = rng.split(rng.as_key(key))
        model = Polynomial.zero(problem.size, _room(problem))
        none = jnp.zeros(problem.words, jnp.uint64)
        shapes = jax.eval_shape(self.search.init, model, key)
        return State(
            ledger=Ledger.open(problem) if ledger is None else ledger,
            key=key,
            reference=Reference(none, jnp.int64(0), jnp.float64(1)),
            model=model,
            genes=rng.permutation(order_key, problem.size),
            position=jnp.int32(0),
            joined=none,
            test=jnp.int32(_ALONE),
            pending=none,
            cliques=Cliques.none(problem.words),
            credit=jnp.int32(_FIRST_CREDIT),
            has_failed=jnp.bool_(False),
            spent=jnp.int64(0),
            cost=jnp.int64(0),
            search=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes),
            is_stale=jnp.bool_(True),
            is_exact=jnp.bool_(False),
            probes=jnp.int64(0),
        )

    def next_turn(self, problem: Landscape, state: State) -> Array:
        is_offering = ~state.is_stale & (state.test == _WITNESS)
        to_learn = jnp.where(is_offering, 0, state.cost // _EVEN_EFFORT + state.spent + 1)
        to_search = state.probes // probes_per_mixing(problem) + state.spent + 1
        to_search = jnp.where(state.is_exact & ~state.is_stale, _NEVER, to_search)
        return jnp.where(
            state.has_failed, _NEVER, jnp.where(state.test == _PASSED, to_search, to_learn)
        )

    def phases(self, problem: Landscape) -> list[Callable[[State], State]]:
        return [functools.partial(_learn, problem), functools.partial(self._search, problem)]

    def phase(self, problem: Landscape, state: State) -> Array:
        return (state.test == _PASSED).astype(jnp.int32)

    def longest_step(self, problem: Landscape) -> int:
        return longest_search(problem)

    def essentials(self, state: Any) -> State:
        terms = dict.fromkeys(("coefficients", "orders", "members", "links"))
        return state._replace(model=state.model.replace(**terms))

    def _search(self, problem: Landscape, state: State) -> State:
        def restart(_: Any) -> Any:
            start = state.ledger.best_solution ^ problem.unpack(state.reference.genome)
            start, is_exact = best_if_narrow(state.model, start)
            return self.search.init(state.model, state.key, None, start[None]), is_exact

        search, is_exact = loops.when(state.is_stale, restart, (state.search, state.is_exact))
        before, search = search.ledger, self.search.step(state.model, search)
        best, _ = state.reference.value(problem, state.ledger.best_score)
        is_new = state.is_stale | (search.ledger.best_score > before.best_score)
        price = 1 + state.model.count // (_TERMS_PER_PROBE * problem.size)
        promises = is_new & (search.ledger.best_score > best + tolerance(problem, best))
        return state._replace(
            key=rng.fold(state.key, 0),
            test=jnp.where(promises, _WITNESS, state.test),
            search=search,
            is_stale=jnp.bool_(False),
            is_exact=is_exact,
            probes=state.probes + (search.ledger.evaluations - before.evaluations + 1) * price,
        )


def _learn(problem: Landscape, state: State) -> State:
    key, test_key, search_key = rng.split(state.key, 3)
    before, is_joining = state.ledger, state.position < problem.size
    reference = loops.when(
        state.spent == 0,
        lambda _: Reference.at(problem, problem.pack(before.best_solution), before.best_score),
        state.reference,
    )
    gene = jnp.where(is_joining, load(state.genes, state.position), -1)
    own = bits.only(gene, problem.words)
    flips = _flips_to_test(problem, state._replace(reference=reference), test_key) | own
    is_guess = state.cliques.is_open | bits.any_set(state.pending)
    guess = jnp.where(state.cliques.is_open, state.cliques.genes(), state.pending)
    flips = jnp.where(is_guess, guess, flips)
    finding, ledger = missing_term(
        problem, state.model, reference, flips, gene, is_guess, before, search_key
    )
    state = state._replace(ledger=ledger, key=key, reference=reference)
    state = _with_finding(state, finding, is_guess)
    spent, moves_on = ledger.evaluations - before.evaluations, is_joining & (state.test == _PASSED)
    forgiven = _probes_earned(problem, state) - _FREE_SWEEPS * problem.size
    has_paid = ledger.best_score > before.best_score
    return state._replace(
        position=state.position + moves_on,
        joined=jnp.where(moves_on, state.joined | own, state.joined),
        test=jnp.where(moves_on, _ALONE + (state.position + 1 == problem.size), state.test),
        spent=state.spent + spent,
        cost=state.cost + spent * state.spent // (state.position + _FIRST_GENES),
        probes=jnp.where(is_joining | has_paid, forgiven, state.probes),
    )


def _flips_to_test(problem: Landscape, state: State, key: Array) -> Array:
    """uint64 [words], among the genes that have joined. The witness is the best solution known."""
    half, quarter = rng.half(key, state.joined), rng.half(rng.fold(key, -1), state.joined)
    best = problem.pack(state.ledger.best_solution) ^ state.reference.genome
    offered = problem.pack(state.search.ledger.best_solution)
    witness = jnp.where(state.search.ledger.evaluations > 0, offered, best) & state.joined
    return load(
        jnp.stack([jnp.zeros_like(half), state.joined, half | quarter, half, witness]), state.test
    )


def _with_finding(state: State, finding: Finding, is_guess: Array) -> State:
    is_term = finding.is_sound & (finding.error != 0) & bits.any_set(finding.flips)
    order, none = bits.total(finding.flips), jnp.zeros_like(finding.flips)
    credit = state.credit + jnp.where(is_term & (order > 2), _CREDIT, -is_guess.astype(jnp.int32))
    is_found = is_term & ~is_guess
    waits = is_found & (order > 2)
    model = loops.when(
        is_term & ~waits, lambda m: m.plus(finding.error, finding.flips), state.model
    )
    pending = jnp.where(waits, finding.flips, jnp.where(state.cliques.is_open, state.pending, none))
    cliques = state.cliques.advanced()

    def open_at(edge: Array, is_tried: bool, both: tuple[Polynomial, Cliques]) -> Any:
        model = both[0].linked(edge)
        cliques = Cliques.of(model, edge)
        return model, cliques.advanced() if is_tried else cliques

    is_pair = is_found & (order == 2) & (credit > 0)
    model, cliques = loops.when(
        is_pair, functools.partial(open_at, finding.flips, True), (model, cliques)
    )
    edge = missing_edge(model, jnp.where(cliques.is_open | (credit <= 0), none, pending))
    model, cliques = loops.when(
        bits.any_set(edge), functools.partial(open_at, edge, False), (model, cliques)
    )
    return state._replace(
        model=model,
        test=jnp.where(is_term, _ALL, state.test + ~is_guess),
        pending=pending,
        cliques=cliques._replace(is_open=cliques.is_open & (credit > 0)),
        credit=jnp.clip(credit, 0, _MOST_CREDIT),
        # An error with no flips at all means that the function is noisy.
        has_failed=~finding.is_sound | ((finding.error != 0) & ~is_term),
        is_stale=state.is_stale | is_term,
    )


def _probes_earned(problem: Landscape, state: State) -> Array:
    """The search may take about as much time as the other methods do."""
    return (state.ledger.evaluations - state.spent) * probes_per_mixing(problem)


def _room(problem: Landscape) -> int:
    return min(32 * problem.size + 2**15, 2 ** min(problem.size, 30) + 2)
