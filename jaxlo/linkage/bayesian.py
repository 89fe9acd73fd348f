"""A Bayesian network over binary genes, by greedy search under the K2 score.

Scores are sums from an integer table of log factorials, so an edge that explains nothing gains
exactly nothing, in every mode.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.bits import columns_of
from jaxlo.core.loops import gather, load, store
from jaxlo.core.shapes import check_array
from jaxlo.linkage.similarity import BIT, logs

_RANK_BITS = 16  # below a gain, they hold the gene's random rank, which breaks ties
_RANK = 2**_RANK_BITS - 1


class Network(NamedTuple):
    parents: Array  # int32 [n, most parents]: in the order found, and then -1
    neighbours: Array  # uint64 [n, n / 64]: each gene's parents and children
    score: Array  # float64 []: log2 of the K2 metric

    @classmethod
    def empty(cls, size: int, most_parents: int = 5) -> "Network":
        neighbours = jnp.zeros((size, bits.word_count(size)), jnp.uint64)
        return cls(jnp.full((size, most_parents), -1, jnp.int32), neighbours, jnp.float64(0))


class _Data(NamedTuple):
    columns: Array  # uint64 [pages, n]: a bit for each solution
    rows: Array  # uint64 [pages]: the solutions to learn from
    order: Array  # int32 [n]: genes by rank
    ranks: Array  # int64 [n]


class _Search(NamedTuple):
    network: Network
    score: Array  # int64 []
    gains: Array  # int64 [n, n]: for each child, what each further parent would add; with its rank
    best: Array  # int64 [n]: the highest in each row that was allowed when last looked at
    descendants: Array  # uint64 [n, n / 64]: each gene is among its own
    links: Array  # int32 [n]


def bayesian_network(
    solutions: Array, key: Array, most_parents: int = 5, chosen: Array | None = None
) -> Network:
    """Add the edge that gains most, while one gains anything and closes no cycle.

    A gene gets at most `most_parents` links, parents and children together. `solutions` is uint8
    [rows, n], of which bool [rows] may choose some. Ties go by the key.
    """
    return searched_network(solutions, key, most_parents, chosen, is_ordered=False)


def searched_network(
    solutions: Array, key: Array, most_parents: int, chosen: Array | None, is_ordered: bool
) -> Network:
    """If it `is_ordered`, a gene's parents come before it, as in Cooper and Herskovits's K2."""
    check_array("solutions", solutions, (None, None))
    count, size = solutions.shape
    if chosen is not None:
        check_array("chosen", chosen, (count,))
    blocks = jnp.pad(solutions, ((0, -count % bits.WORD), (0, 0))).reshape(-1, bits.WORD, size)
    order = rng.permutation(rng.as_key(key), size)
    data = _Data(
        loops.computed(jax.vmap(columns_of), blocks != 0),
        bits.pack(jnp.ones(count, bool) if chosen is None else chosen),
        order,
        rng.inverse(order).astype(jnp.int64),
    )
    genes = jnp.arange(size, dtype=jnp.int32)
    ones = _count(data.columns, data.rows)
    search = _Search(
        Network.empty(size, most_parents),
        jnp.sum(_cell_score(data, ones, jnp.sum(bits.popcount(data.rows)) - ones)),
        jnp.zeros((size, size), jnp.int64),
        jnp.zeros(size, jnp.int64),
        bits.pack(genes[None, :] >= genes[:, None] if is_ordered else jnp.eye(size, dtype=bool)),
        jnp.zeros(size, jnp.int32),
    )

    def top(search: _Search) -> Array:
        return jnp.max((search.best & ~_RANK) | data.ranks)

    @loops.spread
    def take_best(best: Array, search: _Search) -> tuple[Array, _Search]:
        child = load(order, best & _RANK)
        parent = load(order, load(search.best, child) & _RANK)
        is_allowed = ~load(_barred(search, child), parent)
        search = loops.when(
            is_allowed, lambda s: _rate(data, _link(s, parent, child), child), search
        )
        search = _choose(search, child)
        return top(search), search

    search = loops.for_range(0, size, lambda g, s: _choose(_rate(data, s, g), g), search)
    _, search = loops.while_loop(
        loops.spread(lambda best, _: best > _RANK), take_best, (top(search), search)
    )
    return search.network._replace(score=search.score / BIT)


def _rate(data: _Data, search: _Search, child: Array) -> _Search:
    """A new edge changes the gains of its child alone."""
    parents, columns = load(search.network.parents, child), data.columns
    known = jnp.sum(parents >= 0, dtype=jnp.int32)
    own, theirs = loops.computed(
        lambda: (load(columns.T, child), gather(columns.T, jnp.maximum(parents, 0)))
    )
    places = jnp.arange(len(parents), dtype=jnp.int32)[:, None]

    def add_case(case: Array, gains: Array) -> Array:
        """Split the solutions in which the parents have the values `case`."""
        differing = jnp.where((case >> places) & 1, ~theirs, theirs)
        rows = data.rows & ~bits.union(jnp.where(places < known, differing, bits.NONE))

        def split(gains: Array) -> Array:
            ones, zeros = (jnp.sum(bits.popcount(rows & side)) for side in (own, ~own))
            with_one, with_zero = loops.computed(
                lambda: (_count(columns, rows & own), _count(columns, rows & ~own))
            )
            parts = _cell_score(data, with_one, with_zero) + _cell_score(
                data, ones - with_one, zeros - with_zero
            )
            return gains + parts - _cell_score(data, ones, zeros)

        # One solution cannot be split.
        return loops.when(jnp.sum(bits.popcount(rows)) > 1, split, gains)

    cases = jnp.where(known < len(parents), 1 << known, 0)
    gains = loops.for_range(0, cases, add_case, jnp.zeros_like(data.ranks))
    return search._replace(gains=store(search.gains, child, (gains << _RANK_BITS) | data.ranks))


def _barred(search: _Search, child: Array) -> Array:
    """bool [n]: the parents that would close a cycle, or give either gene a link too many."""
    is_full = search.links >= search.network.parents.shape[1]
    is_below = bits.unpack(load(search.descendants, child), len(search.best)) != 0
    return is_below | is_full | load(is_full, child)


def _choose(search: _Search, child: Array) -> _Search:
    best = jnp.max(jnp.where(_barred(search, child), 0, load(search.gains, child)))
    return search._replace(best=store(search.best, child, best))


def _link(search: _Search, parent: Array, child: Array) -> _Search:
    network, reach, genes = search.network, search.descendants, jnp.arange(len(search.links))
    slot = jnp.sum(load(network.parents, child) >= 0, dtype=jnp.int32)
    above, below = loops.computed(lambda: (bits.field(reach.T, parent) != 0, load(reach, child)))
    neighbours = bits.with_bit(bits.with_bit(network.neighbours, parent, child), child, parent)
    return search._replace(
        network=Network(store(network.parents, (child, slot), parent), neighbours, network.score),
        score=search.score + (load(search.best, child) >> _RANK_BITS),
        descendants=reach | jnp.where(above[:, None], below[None, :], bits.NONE),
        links=search.links + (genes == parent) + (genes == child),
    )


def _count(columns: Array, rows: Array) -> Array:
    """int32 [n]: each gene's ones in these rows."""
    return jnp.sum(bits.popcount(columns & rows[:, None]), axis=0, dtype=jnp.int32)


def _cell_score(data: _Data, ones: Array, zeros: Array) -> Array:
    """int64: log2 of ones! zeros! / (ones + zeros + 1)!."""
    table = _log_factorials(len(data.rows) * bits.WORD + 1)
    return gather(table, ones) + gather(table, zeros) - gather(table, ones + zeros + 1)


@functools.cache
def _log_factorials(most: int) -> np.ndarray:
    return np.cumsum(logs(most))
