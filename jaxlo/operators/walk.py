"""A solution under local search, with a queue of genes to try and a log of changes to undo."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo import loops, rng
from jaxlo.ledger import Ledger
from jaxlo.loops import load, store
from jaxlo.problems.base import Problem, Tracker


class Walk(NamedTuple):
    tracker: Tracker
    queue: Array  # int32 [a power of two above n]: a ring
    head: Array  # int32 []
    waiting: Array  # int32 []: genes in the queue
    queued: Array  # bool [n]
    origin: Array  # uint8 [n]: the solution at the last `settle`
    log: Array  # int32 [n + 1]: the genes changed since then, each once
    changes: Array  # int32 []
    logged: Array  # bool [n]

    @classmethod
    def start(cls, problem: Problem, solution: Array, genes: Array) -> "Walk":
        """A walk with all genes waiting, in the order int32 [n] given."""
        size = problem.size
        return cls(
            tracker=problem.track(solution),
            queue=jnp.pad(genes, (0, 2 ** size.bit_length() - size)),
            head=jnp.int32(0),
            waiting=jnp.int32(size),
            queued=jnp.ones(size, bool),
            origin=solution,
            log=jnp.zeros(size + 1, jnp.int32),
            changes=jnp.int32(0),
            logged=jnp.zeros(size, bool),
        )

    def next_gene(self) -> tuple[Array, "Walk"]:
        gene = load(self.queue, self.head)
        head = (self.head + 1) & (len(self.queue) - 1)
        queued = store(self.queued, gene, False)
        return gene, self._replace(head=head, waiting=self.waiting - 1, queued=queued)

    def wake(self, gene: Array, wanted: Array | bool = True) -> "Walk":
        """Queue a gene, unless it is waiting already."""
        was_queued = load(self.queued, gene)
        return self._replace(
            queue=store(self.queue, (self.head + self.waiting) & (len(self.queue) - 1), gene),
            waiting=self.waiting + (wanted & ~was_queued),
            queued=store(self.queued, gene, was_queued | wanted),
        )

    def change(self, problem: Problem, gene: Array, value: Array) -> "Walk":
        """Set a gene, and queue the others that it interacts with."""
        walk = self._replace(
            tracker=problem.assign(self.tracker, gene, value),
            log=store(self.log, self.changes, gene),
            changes=self.changes + ~load(self.logged, gene),
            logged=store(self.logged, gene, True),
        )
        return problem.for_each_neighbour(gene, lambda other, w: w.wake(other, other != gene), walk)

    def settle(self, problem: Problem, accepts: Array) -> "Walk":
        """Make the changes since the last call final, or undo them."""

        def settle_gene(entry: Array, walk: Walk) -> Walk:
            gene = load(walk.log, entry)
            now, before = load(walk.tracker.solution, gene), load(walk.origin, gene)
            undo = ~accepts & (now != before)
            return walk._replace(
                tracker=loops.when(undo, lambda t: problem.assign(t, gene, before), walk.tracker),
                origin=store(walk.origin, gene, jnp.where(accepts, now, before)),
                logged=store(walk.logged, gene, False),
            )

        return loops.for_range(0, self.changes, settle_gene, self)._replace(changes=jnp.int32(0))


class Choice(NamedTuple):
    value: Array  # int32 []
    score: Array  # int64 []
    ledger: Ledger


def best_value(
    problem: Problem, tracker: Tracker, score: Array, gene: Array, ledger: Ledger
) -> Choice:
    """Evaluate each other value of one gene. The present one is chosen unless another is better."""
    present = load(tracker.solution, gene).astype(jnp.int32)

    def consider(value: Array, best: Choice) -> Choice:
        probed = problem.probe(tracker, gene, value)
        chosen = jnp.where(probed > best.score, value, best.value)
        return Choice(chosen, jnp.maximum(probed, best.score), best.ledger.count(probed))

    if problem.binary:
        return consider(1 - present, Choice(present, score, ledger))
    alphabet = load(problem.alphabet, gene)
    return loops.while_loop(
        lambda loop: (loop[0] < alphabet) & loop[1].ledger.running,
        lambda loop: (loop[0] + 1, consider((present + loop[0]) % alphabet, loop[1])),
        (jnp.int32(1), Choice(present, score, ledger)),
    )[1]


def other_value(problem: Problem, solution: Array, gene: Array, key: Array) -> Array:
    """int32 []: a random value that the gene does not have, if it has a choice."""
    present = load(solution, gene).astype(jnp.int32)
    if problem.binary:
        return 1 - present
    alphabet = load(problem.alphabet, gene)
    return (present + 1 + rng.below(key, alphabet - 1)) % alphabet
