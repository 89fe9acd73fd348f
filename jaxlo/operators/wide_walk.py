"""The wide form of a walk: the same tries and flips, many in each pass of a loop with no branch.

A pass lines up what the walk would do next if nothing came between: the queue's first genes or the
log's last, and then the next kick. It scores them all, and takes them up to the first that an
earlier flip among them has outdated. The rest were only looked at, and leave no trace.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlo.core import loops, rng
from jaxlo.core.loops import gather, running_sum, scatter
from jaxlo.ledger import Ledger
from jaxlo.operators.walk import Kick, Queue, Rules, Search, Sight, Turn, Walk
from jaxlo.problems.flips import Flips, Slots
from jaxlo.problems.units import UNSCORED

_PASSES = 16  # between two looks of the host at whether all runs have ended
_MOST_TURNS = 8  # in a line
_NO_KICK: Any = -1


class _Counters(NamedTuple):
    head: Array  # int32 []: the queue's; places count from where it was before the first pass
    tail: Array  # int32 []
    changes: Array  # int32 []: the log's
    round: Array  # int32 []: raising it settles every gene
    turn: Array  # int32 []: the present kick's next
    slots_done: Array  # int32 []: of a flip that takes several passes
    waited: Array  # int32 []: how many genes were in the queue when that flip began
    listed: Array  # int32 []: around the present kick's centre
    score: Array  # int64 []: a rejected one stays until all is undone
    accepted_score: Array  # int64 []
    key: Array  # uint64 []
    memory: Any

    @property
    def kicking(self) -> Array:
        return self.turn != _NO_KICK


class _Flight(NamedTuple):
    """A search between two passes."""

    ledger: Ledger
    view: Any
    ring: Array  # the queue's genes
    log: Array
    stamps: Array  # int64 [n]: see `_stamp`
    at: _Counters


class _Line(NamedTuple):
    """All are [window]. An entry of none of the three kinds is void."""

    genes: Array
    is_try: Array
    is_undo: Array
    is_turn: Array
    is_scored: Array  # whether it is an evaluation
    is_spared: Array | None  # whether it is a turn that only queues
    scores: Array  # if all before it are taken
    gains: Array  # of its flip, if it has one
    sizes: Array  # its slots: those of a flip, also for a turn that only queues


class _Work(NamedTuple):
    """All are [width]: the slots of the line's entries, one entry after another."""

    slots: Slots
    owners: Array  # each one's entry; past the line, for a spare slot
    moves: Array  # whether that flips its gene


class _Records(NamedTuple):
    """All are [width]: what each slot would write about the gene that it names."""

    joins: Array  # whether it joins the queue
    spots: Array  # where in the ring
    logs: Array  # whether it enters the log
    stamps: Array


def iterate_widely(flips: Flips, rules: Rules, search: Search, last: Array) -> Search:
    """The loop of `IteratedSearch.step`, for lockstep."""
    walk, base = search.walk, search.walk.queue.head
    limit = jnp.where(loops.active(), jnp.minimum(last, search.ledger.budget), 0)
    passes, zero = _Passes(flips, rules, limit, base), jnp.int32(0)
    at = _Counters(
        head=zero,
        tail=(walk.queue.tail - base).astype(jnp.int32),
        changes=walk.changes,
        round=zero + 1,
        turn=zero + _NO_KICK,
        slots_done=zero,
        waited=zero,
        listed=zero,
        score=search.score,
        accepted_score=search.accepted_score,
        key=search.key,
        memory=search.memory,
    )
    stamps = _stamp(jnp.maximum(walk.queue.places - base, -1), walk.logged, walk.origin)
    ledger, view, ring, log, stamps, at = loops.while_any(
        passes.going,
        lambda _, flight: loops.repeat(_PASSES, passes.take_one, flight),
        _Flight(search.ledger, flips.view(walk.tracker), walk.queue.genes, walk.log, stamps, at),
    )
    tracker, (places, rounds, before) = flips.tracker(view, at.score), _unstamp(stamps)
    logged = rounds == at.round
    origin = jnp.where(logged, before.astype(jnp.uint8), tracker.solution)
    queue = Queue(ring, base + places, base + at.head, base + at.tail)
    walk = Walk(tracker, queue, origin, log, at.changes, logged)
    return Search(ledger, at.key, walk, at.score, at.accepted_score, at.memory)


class _Passes(NamedTuple):
    flips: Flips
    rules: Rules
    limit: Array  # int64 []: the last evaluation's number
    base: Array  # int64 []: the queue's head before the first pass

    def going(self, _: Array, flight: _Flight) -> Array:
        at = flight.at
        pauses = self.rules.pauses(at.memory) & (at.head == at.tail)
        return (self._affordable(flight.ledger) > 0) & ~pauses

    def take_one(self, _: Array, old: _Flight) -> _Flight:
        """It leaves a search that has ended as it is."""
        flips, at, ledger = self.flips, old.at, old.ledger
        kick = self.rules.kick(at.memory, rng.fold(at.key, 1))
        front = flips.window - min(kick.at_once, _MOST_TURNS)  # the entries before the kick's
        line, waiting = self._line(old, kick, front), at.tail - at.head
        ends = running_sum(line.sizes) - at.slots_done
        slots, owners, moves = work = self._work(old, line, ends)
        cut = _cut(ledger, line, work, front)
        taken, live = (_upto(flips.window) < cut) & (ends <= flips.width), owners < cut
        starts_kick = ~at.kicking & (cut > front)
        is_listing = (at.turn <= 0) & (kick.around is not None)
        records = self._records(old, work, owners >= front, is_listing)
        joins, logs = records.joins & live, records.logs & live

        changes, undone = jnp.where(starts_kick, 0, at.changes), _count(taken & line.is_undo)
        entries = changes + running_sum(records.logs) - 1
        changes += _count(logs) - undone
        score = at.score + jnp.sum(jnp.where(taken, line.gains, 0))
        is_unfinished = (_upto(flips.width) == flips.width - 1) & live & ~slots.is_last
        new = at._replace(
            head=at.head + _count(taken & line.is_try),
            tail=at.tail + _count(joins),
            changes=changes,
            round=at.round + starts_kick,
            turn=jnp.where(starts_kick, 0, at.turn) + _count(taken & line.is_turn),
            slots_done=_count(jnp.where(is_unfinished, slots.ranks + 1, 0)),
            score=jnp.where((undone > 0) & (changes == 0), at.accepted_score, score),
            accepted_score=jnp.where(starts_kick, at.score, at.accepted_score),
        )
        # A counter that no kick of this kind reads would still cost a kernel.
        if kick.at_once == 1:
            new = new._replace(waited=jnp.where(at.slots_done > 0, at.waited, waiting))
        if kick.around is not None:
            new = new._replace(listed=jnp.where(is_listing, new.tail - new.head, at.listed))
        kicked = new._replace(turn=_NO_KICK, key=rng.fold(at.key, 0), memory=kick.memory)
        new = loops.select(new.turn == _turns(kick, at), kicked, new)

        if self.rules.forgets:
            left_behind = flips.tracker(old.view, at.score).solution
            ledger = ledger.keep(left_behind, jnp.where(starts_kick, at.score, UNSCORED))
        view = flips.changed(old.view, slots, live & moves)
        ledger = ledger.count_climb(
            line.scores,
            jnp.where(line.is_try, _upto(flips.window), jnp.where(at.kicking, 0, waiting)),
            line.is_scored & (line.is_turn | (line.sizes > 0)),
            line.is_scored & taken,
            flips.tracker(view, new.score).solution,
        )
        return _Flight(
            ledger,
            view,
            scatter(old.ring, jnp.where(joins, records.spots, -1), slots.others),
            scatter(old.log, jnp.where(logs, entries, -1), slots.others),
            scatter(old.stamps, jnp.where(joins | logs, slots.others, -1), records.stamps),
            new,
        )

    def _affordable(self, ledger: Ledger) -> Array:
        limit = self.limit if ledger.deadline is None else jnp.minimum(self.limit, ledger.deadline)
        left = jnp.where(ledger.best_score < ledger.target, limit - ledger.evaluations, 0)
        return jnp.maximum(left, 0).astype(jnp.int32)

    def _line(self, old: _Flight, kick: Kick, front: int) -> _Line:
        at, numbers = old.at, _upto(self.flips.window)
        waiting, turns = at.tail - at.head, jnp.maximum(at.turn, 0) + numbers - front
        affordable = jnp.minimum(self._affordable(old.ledger), front + 1)
        may_settle = (waiting < affordable) & ~self.rules.pauses(at.memory)
        rejects = (at.changes > 0) & ~self.rules.accepts(at.score, at.accepted_score)
        # An unfinished flip is alone in its pass: its earlier slots could outdate nothing here.
        is_open = (at.slots_done == 0) | (numbers == jnp.where(at.kicking, front, 0))
        is_front = is_open & (numbers < front) & ~at.kicking
        is_try = is_front & (numbers < jnp.minimum(waiting, affordable))
        is_undo = is_front & may_settle & rejects & (waiting == 0) & (numbers < at.changes)
        is_turn = is_open & (numbers >= front) & (turns < _turns(kick, at))
        is_turn &= at.kicking | (may_settle & ~rejects)
        is_scored = is_try | (is_turn & (turns == _turns(kick, at) - 1))

        turn = jax.vmap(lambda number: self._turn(old, kick, number))(turns)
        logged = gather(old.log, jnp.maximum(at.changes - 1 - numbers, 0))
        genes = jnp.where(is_undo, logged, self._queued(old, numbers))
        genes = jnp.where(is_turn, turn.gene, genes)
        values, alone = self.flips.probe(old.view, at.score, genes)
        is_spared = None if turn.is_spared is None else is_turn & turn.is_spared
        moves = (is_turn if is_spared is None else is_turn & ~is_spared) | (
            is_try & (alone > at.score)
        )
        gains = jnp.where(moves, alone - at.score, 0)
        so_far = jnp.sum(jnp.where(numbers[None, :] <= numbers[:, None], gains[None, :], 0), axis=1)
        scores = so_far + jnp.where(is_try & ~moves, alone, at.score)
        differs = values != _unstamp(gather(old.stamps, genes))[2]
        sizes = jnp.where(moves | is_turn | (is_undo & differs), self.flips.sizes(genes), 0)
        return _Line(genes, is_try, is_undo, is_turn, is_scored, is_spared, scores, gains, sizes)

    def _turn(self, old: _Flight, kick: Kick, number: Array) -> Turn:
        """Here, listing the genes around a centre is a turn of its own."""
        at = old.at
        sight = Sight(
            at.listed,
            jnp.where(at.slots_done > 0, at.waited, at.tail - at.head),
            jnp.where(at.kicking, at.changes, 0),
            lambda rank: self._queued(old, rank),
            lambda gene: at.kicking & (_unstamp(gather(old.stamps, gene))[1] == at.round),
        )
        if kick.around is None:
            return kick.turn(number, sight)
        gene, key, is_spared, _ = kick.turn(number - 1, sight)
        is_spared = number == 0 if is_spared is None else (number == 0) | is_spared
        return Turn(jnp.where(number == 0, kick.around, gene), key, is_spared)

    def _queued(self, old: _Flight, ranks: Array) -> Array:
        return gather(old.ring, (self.base + old.at.head + ranks) & (len(old.ring) - 1))

    def _work(self, old: _Flight, line: _Line, ends: Array) -> _Work:
        numbers, starts = _upto(self.flips.width), (ends - line.sizes)[None, :]
        is_over = ends[None, :] <= numbers[:, None]
        owns = ~is_over & (starts <= numbers[:, None])
        genes = _count(jnp.where(owns, line.genes[None, :], 0))
        ranks = numbers - _count(jnp.where(owns, starts, 0))
        moves = jnp.ones_like(genes, bool)
        if line.is_spared is not None:
            moves = _count(owns & line.is_spared[None, :]) == 0
        return _Work(self.flips.slots(old.view, genes, ranks), _count(is_over), moves)

    def _records(self, old: _Flight, work: _Work, is_kicked: Array, is_listing: Array) -> _Records:
        """As in `Walk.change`, a slot queues its neighbour. A gene's own slot logs it."""
        at, (slots, owners, moves) = old.at, work
        waiting = at.tail - at.head  # 0 while changes are undone, which queues nothing
        places, rounds, before = _unstamp(gather(old.stamps, slots.others))
        is_wanted = jnp.where(
            slots.is_last,
            is_kicked & ~is_listing,
            (slots.others != slots.genes) & jnp.where(is_kicked, moves | is_listing, waiting > 0),
        )
        head_by_then = at.head + jnp.where(at.kicking, 0, jnp.minimum(owners + 1, waiting))
        joins = is_wanted & (places < head_by_then)
        if self.flips.has_repeats:
            joins = _first_of_each(slots.others, joins)
        joined = at.tail + running_sum(joins) - 1
        present = at.round + (~at.kicking & is_kicked)
        logs = slots.is_last & moves & (rounds != present)
        stamps = _stamp(
            jnp.where(joins, joined, places),
            jnp.where(logs, present, rounds),
            jnp.where(logs, slots.values, before),
        )
        spots = (self.base.astype(jnp.int32) + joined) & (len(old.ring) - 1)
        return _Records(joins, spots, logs, stamps)


def _turns(kick: Kick, at: _Counters) -> Array:
    return jnp.int32(kick.turns if kick.around is None else 1 + at.listed + kick.turns)


def _first_of_each(genes: Array, wanted: Array) -> Array:
    numbers = _upto(len(genes))
    is_repeat = (genes[None, :] == genes[:, None]) & (numbers[None, :] < numbers[:, None])
    return wanted & ~jnp.any(is_repeat & wanted[None, :], axis=1)


def _cut(ledger: Ledger, line: _Line, work: _Work, front: int) -> Array:
    """int32 []: how many entries still hold after those before them."""
    numbers, (slots, owners, _) = _upto(len(line.genes)), work
    outdates = (owners[None, :] < numbers[:, None]) & (slots.others[None, :] == line.genes[:, None])
    is_barred = jnp.any(outdates, axis=1) & (line.is_try | line.is_undo | line.is_turn)
    # A flip in the front leaves genes waiting, so it is too early for a kick.
    is_barred |= (numbers >= front) & (~line.is_turn | (owners[0] < front))
    is_final = line.scores >= ledger.target
    if ledger.trail is not None:  # a pass has only its last solution to record
        is_final |= line.scores > ledger.best_score
    ends = jnp.where(is_final & line.is_scored, numbers + 1, len(numbers))
    return jnp.min(jnp.where(is_barred, numbers, ends))


def _stamp(places: Array, rounds: Array, values: Array) -> Array:
    """int64: where a gene last joined the queue, when it was last logged, and its value before."""
    return (places.astype(jnp.int64) << 32) + 2 * rounds.astype(jnp.int32) + values


def _unstamp(stamps: Array) -> tuple[Array, Array, Array]:
    low = stamps.astype(jnp.int32)
    return (stamps >> 32).astype(jnp.int32), low >> 1, low & 1


def _upto(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _count(values: Array) -> Array:
    return jnp.sum(values, axis=-1, dtype=jnp.int32)
