"""A solution under local search, with a queue of genes to try and a log of changes to undo.

Only genes next to a change are tried again, and only changed genes are undone, so on a sparse
problem nothing here depends on the number of genes.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import Index, load, store
from jaxlo.core.parts import Part, proposed
from jaxlo.ledger import Ledger
from jaxlo.linkage.interactions import LearnedGraph
from jaxlo.problems.landscape import Landscape, Tracker


class Queue(NamedTuple):
    """Genes in a ring. Places count up for ever, so taking a gene out writes nothing."""

    genes: Array  # int32 [a power of two above n]
    places: Array  # int64 [n]: where each gene last joined; it waits if that is not before head
    head: Array  # int64 []
    tail: Array  # int64 []

    @classmethod
    def of_all(cls, order: Array) -> "Queue":
        size = len(order)
        genes = jnp.pad(order, (0, 2 ** size.bit_length() - size))
        places = rng.inverse(order).astype(jnp.int64)
        return cls(genes, places, jnp.int64(0), jnp.int64(size))

    def at(self, place: Array) -> Array:
        return load(self.genes, place & (len(self.genes) - 1))

    def push(self, gene: Array, wanted: Array | bool = True) -> "Queue":
        """Add a gene, unless it is waiting already."""
        place = load(self.places, gene)
        joins = (place < self.head) & wanted
        return self._replace(
            genes=store(self.genes, self.tail & (len(self.genes) - 1), gene),
            places=store(self.places, gene, jnp.where(joins, self.tail, place)),
            tail=self.tail + joins,
        )


class Move(NamedTuple):
    gene: Array  # int32 []
    value: Array  # int32 []
    score: Array  # int64 []


class Sight(NamedTuple):
    """What a kick's turn may know of the walk."""

    listed: Index  # how many genes `Kick.around` has put at the queue's head
    waiting: Array  # how many are in the queue
    changes: Array  # how many the kick has changed
    queued: Callable[[Array], Array]  # the gene of a rank in the queue
    is_changed: Callable[[Array], Array]


class Turn(NamedTuple):
    gene: Array
    key: Array  # for its new value
    is_spared: Array | None = None  # whether the gene is only queued
    value: Array | None = None  # in place of a random other one


class Kick(NamedTuple):
    """A perturbation, which gives genes random other values, one in each turn."""

    turns: Index  # at least 1; each listed gene adds another
    turn: Callable[[Array, Sight], Turn]  # from its number
    memory: Any  # for the next kick
    at_once: int = 1  # how many turns can be known ahead; more only if they ignore the sight
    around: Array | None = None  # a gene whose neighbours are queued first
    spares_waiting: bool = True  # whether a spared gene is sure to be in the queue already


class _Scan(NamedTuple):
    head: Array  # int64 []: the queue's
    offset: Array  # int32 []: which other value was tried last
    probed: Array  # int64 []: its score
    ledger: Ledger
    graph: LearnedGraph | None


class Walk(NamedTuple):
    tracker: Tracker
    queue: Queue
    origin: Array  # uint8 [n]: the solution at the last `settle`
    log: Array  # int32 [n + 1]: the genes changed since then, each once
    changes: Array  # int32 []
    logged: Array  # bool [n]
    graph: LearnedGraph | None = None  # if given, each try and change teaches it

    @classmethod
    def start(cls, problem: Landscape, solution: Array, key: Array) -> "Walk":
        """A walk with all genes waiting, in random order."""
        size = problem.size
        queue = Queue.of_all(rng.permutation(key, size))
        log = jnp.zeros(size + 1, jnp.int32)
        return cls(
            problem.track(solution), queue, solution, log, jnp.int32(0), jnp.zeros(size, bool)
        )

    @property
    def at_optimum(self) -> Array:
        return self.queue.head == self.queue.tail

    def climb(
        self, problem: Landscape, score: Array, ledger: Ledger, last: Array
    ) -> tuple["Walk", Array, Ledger]:
        """Take first improvements until none is left, or evaluation number `last` is reached."""
        Loop = tuple[Array, Walk, Move, Ledger]

        @loops.spread
        def improve(_: Array, walk: Walk, move: Move, ledger: Ledger) -> Loop:
            walk = walk.change(problem, move.gene, move.value, retry=not problem.binary)
            ledger = ledger.note(move.score, walk.tracker.solution)
            allowed = jnp.where(move.score < ledger.target, jnp.minimum(last, ledger.last), 0)
            return move.score, *walk._first_improvement(problem, move.score, ledger, allowed)

        allowed = jnp.where(ledger.running, jnp.minimum(last, ledger.last), 0)
        start = (score, *self._first_improvement(problem, score, ledger, allowed))
        score, walk, _, ledger = loops.while_loop(
            loops.spread(lambda score, _, move, __: move.score > score), improve, start
        )
        return walk, score, ledger

    def _first_improvement(
        self, problem: Landscape, score: Array, ledger: Ledger, last: Array
    ) -> tuple["Walk", Move, Ledger]:
        """Try waiting genes until a move beats `score`.

        The ledger has tallied the tries. If the move's score is higher, it is the latest of them.
        """
        queue, solution = self.queue, self.tracker.solution

        def move_at(head: Array, offset: Array) -> tuple[Array, Array]:
            gene = queue.at(head)
            return gene, other_value(problem, solution, gene, offset)

        def try_value(offset: Array, scan: _Scan) -> _Scan:
            gene, value = move_at(scan.head - 1, offset)
            probed, graph = problem.probe(self.tracker, gene, value), scan.graph
            if graph is not None:
                graph = loops.when(
                    offset == 1, lambda g: g.after_try(problem, gene, score, probed), graph
                )
            return _Scan(scan.head, offset, probed, scan.ledger.tally(probed), graph)

        def try_gene(scan: _Scan) -> _Scan:
            alphabet = load(problem.alphabet, queue.at(scan.head))
            scan = scan._replace(head=scan.head + 1)
            if problem.binary:
                return try_value(scan.offset, scan)
            return loops.for_range(
                1, alphabet, try_value, scan, lambda s: (s.probed <= score) & s.ledger.running
            )

        scan = loops.while_loop(
            lambda s: (s.head < queue.tail) & (s.probed <= score) & (s.ledger.evaluations < last),
            try_gene,
            _Scan(queue.head, jnp.int32(1), score, ledger, self.graph),
        )
        walk = self._replace(queue=queue._replace(head=scan.head), graph=scan.graph)
        return walk, Move(*move_at(scan.head - 1, scan.offset), scan.probed), scan.ledger

    def change(self, problem: Landscape, gene: Array, value: Array, retry: bool) -> "Walk":
        """Set a gene, and queue those that it interacts with; if `retry`, then itself too."""
        tracker, queue = problem.assign_and_visit(
            self.tracker,
            gene,
            value,
            lambda other, queue: queue.push(other, other != gene),
            self.queue,
        )
        return self._replace(
            tracker=tracker,
            queue=queue.push(gene) if retry else queue,
            log=store(self.log, self.changes, gene),
            changes=self.changes + ~load(self.logged, gene),
            logged=store(self.logged, gene, True),
            graph=self.graph and self.graph.after_change(gene),
        )

    def kicked(self, problem: Landscape, kick: Kick) -> "Walk":
        """Perturb a settled walk. A changed gene is tried again after its neighbours."""
        queue = self.queue if kick.around is None else self._listing(problem, kick.around)
        listed = 0 if kick.around is None else (queue.tail - queue.head).astype(jnp.int32)

        def take_turn(number: Array, walk: Walk) -> Walk:
            queue = walk.queue
            sight = Sight(
                listed,
                queue.tail - queue.head,
                walk.changes,
                lambda rank: queue.at(queue.head + rank),
                lambda gene: load(walk.logged, gene),
            )
            gene, key, is_spared, value = kick.turn(number, sight)

            def change(walk: Walk) -> Walk:
                other = random_other_value(problem, walk.tracker.solution, gene, key)
                return walk.change(problem, gene, other if value is None else value, retry=True)

            if is_spared is None:
                return change(walk)
            walk = loops.when(~is_spared, change, walk)
            return walk if kick.spares_waiting else walk._replace(queue=walk.queue.push(gene))

        return loops.for_range(0, listed + kick.turns, take_turn, self._replace(queue=queue))

    def _listing(self, problem: Landscape, centre: Array) -> Queue:
        def push(gene: Array, queue: Queue) -> Queue:
            return queue.push(gene, gene != centre)

        if self.graph is None:
            return problem.for_each_neighbour(centre, push, self.queue)
        return bits.for_each_set(load(self.graph.rows, centre), push, self.queue)

    def settle(self, problem: Landscape, accepts: Array) -> "Walk":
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

        walk = loops.for_range(0, self.changes, settle_gene, self)
        return walk._replace(
            changes=jnp.int32(0), graph=self.graph and self.graph.after_settling(accepts)
        )


class Perturbation(Part):
    """Subclass it with `perturb`, and pass an instance as `ILS(perturbation=...)`."""

    @abstractmethod
    def perturb(self, solution: Array, key: Array) -> Array:
        """[n]: where to climb from next, after the accepted solution int32 [n]."""

    def kick(self, problem: Landscape, solution: Array, key: Array, memory: Any) -> Kick:
        new = self.perturb(solution.astype(jnp.int32), key)
        new = proposed(self.perturb, new, solution, problem.alphabet)
        new, changed = loops.computed(lambda: (new, bits.pack(new != solution)))
        count = bits.total(changed)

        def turn(number: Array, _: Sight) -> Turn:
            gene = jnp.where(count > 0, bits.pick(changed, number), 0)
            return Turn(gene, key, count == 0, load(new, gene).astype(jnp.int32))

        return Kick(jnp.maximum(count, 1), turn, memory)


class Rules(NamedTuple):
    """What an iterated search does at a local optimum."""

    accepts: Callable[[Array, Array], Array]  # a score, after the accepted one
    kick: Callable[[Any, Array], Kick]  # from its memory and a key
    pauses: Callable[[Any], Array]  # from the memory
    forgets: bool  # whether it may accept a worse solution, and leave the best behind


class Search(NamedTuple):
    """The state of an iterated local search."""

    ledger: Ledger
    key: Array  # uint64 []
    walk: Walk
    score: Array  # int64 []: the walk's
    accepted_score: Array  # int64 []: the score that undoing would bring back
    memory: Any  # the perturbation's


def other_value(problem: Landscape, solution: Array, gene: Array, offset: Array) -> Array:
    """int32 []: the value `offset` places after the gene's own. A binary gene has only one."""
    present = load(solution, gene).astype(jnp.int32)
    return 1 - present if problem.binary else (present + offset) % load(problem.alphabet, gene)


def random_other_value(problem: Landscape, solution: Array, gene: Array, key: Array) -> Array:
    return other_value(
        problem, solution, gene, 1 + rng.below(key, load(problem.alphabet, gene) - 1)
    )
