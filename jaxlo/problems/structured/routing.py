"""WP_LFL: give each demand one of its candidate routes, so that a broken link loses little flow.

A route is a bit mask over resources: first the nodes that it passes through, then its arcs. A
change of route visits only the resources in which the two masks differ.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError
from jaxlo.core.loops import gather, load, store
from jaxlo.problems.base import Problem, alphabet_fields, label, pytree, static
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.structured.network import MOST_CANDIDATES, Network, Route
from jaxlo.problems.units import Units, fixed_point

T = TypeVar("T")

_NEVER = 2**61  # a threshold that no load reaches
# A score holds twice the lost flow in at most this many bits, and the overload above.
_LOSS_BITS = 48


class Loads(NamedTuple):
    loads: Array  # int64 [64 words]: the flow through each resource
    lost: Array  # int64 []: twice LFL
    overload: Array  # int64 []: flow above capacity, over all arcs


@pytree
class Routing(Landscape):
    masks: Any  # uint64 [routes, words]
    first_routes: Any  # int32 [n]: each demand's first candidate
    volumes: Any  # int64 [n]
    thresholds: Any  # int64 [nodes, slots]: the through flows above which a node's arcs lose flow
    capacities: Any  # int64 [64 words]: of the arcs
    shifts: Any  # int64 [2]: the overload's place in a score, and the low bits that it gives up
    node_words: int = static()
    network: Network = label(None)
    candidates: Sequence[Sequence[Route]] = label(())  # for each demand

    has_deltas: ClassVar[bool] = True

    def routes(self, solution: ArrayLike) -> list[list[int | str]]:
        """Each demand's route in one solution, as a list of the user's node labels."""
        labels = self.network.labels
        return [[labels[node] for node in route] for route in self._chosen(solution)]

    def score(self, solution: Array) -> Array:
        return self.tracked_score(self.track(solution))

    def track(self, solution: Array) -> Tracker:
        return Tracker(solution, self._assess(self._loads(solution)))

    def tracked_score(self, tracker: Tracker) -> Array:
        return self._rank(tracker.cache.lost, tracker.cache.overload)

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        return self._rank(*self._reroute(tracker, gene, value, lambda loads, *_: loads)[1:])

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        loads = self._reroute(tracker, gene, value, store)
        return Tracker(store(tracker.solution, gene, value), loads)

    def remember(self, genomes: Array) -> Array:
        def fill(lane: Array, loads: Array) -> Array:
            return store(loads, lane, self._loads(self.unpack(load(genomes.T, lane))))

        lanes = genomes.shape[1]
        return loops.for_range(0, lanes, fill, jnp.zeros((lanes, len(self.capacities)), jnp.int64))

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        return self._rank(*self._assess(self.remember(genomes))[1:])

    def rescore_with(
        self, memory: Any, scores: Array, genomes: Array, changed: Array, asked: Array
    ) -> tuple[Any, Array]:
        width = self.gene_bits

        def reroute(bit: Array, loads: Array) -> Array:
            gene = bit >> (width.bit_length() - 1)
            old, new = (
                self._used(
                    load(self.first_routes, gene) + bits.field(words, gene, width).astype(jnp.int32)
                )
                for words in (genomes, changed)
            )
            return loads + (new - old) * load(self.volumes, gene)

        loads = bits.for_each_set(
            bits.first_bits(bits.union(genomes ^ changed, axis=1), width), reroute, memory
        )
        return loads, self._rank(*self._assess(loads)[1:])

    def _chosen(self, solution: ArrayLike) -> list[Route]:
        values = self.check_solutions(solution)
        if values.ndim != 1:
            raise InputError(f"expected one solution, not the shape {values.shape}")
        return [routes[value] for routes, value in zip(self.candidates, values, strict=True)]

    def _used(self, routes: Array) -> Array:
        """int32 [m] -> int64 [m, resources]: 1 where a route uses a resource."""
        masks = loops.computed(gather, self.masks, routes)
        return bits.unpack(masks, len(self.capacities)).astype(jnp.int64)

    def _loads(self, solution: Array) -> Array:
        flows = loops.computed(
            lambda: self._used(self.first_routes + solution) * self.volumes[:, None]
        )
        return jnp.sum(flows, axis=0)

    def _assess(self, loads: Array) -> Loads:
        """From loads int64 [..., resources]."""
        above = (
            loads[..., : len(self.thresholds), None] - self.thresholds[(None,) * (loads.ndim - 1)]
        )
        overload = jnp.maximum(loads - self.capacities[(None,) * (loads.ndim - 1)], 0)
        return Loads(
            loads, jnp.sum(jnp.maximum(above, 0), axis=(-2, -1)), jnp.sum(overload, axis=-1)
        )

    def _rank(self, lost: Array, overload: Array) -> Array:
        """Less overload ranks higher, and then less lost flow."""
        return ((-overload >> self.shifts[1]) << self.shifts[0]) - lost

    def _reroute(
        self,
        tracker: Tracker,
        gene: Array,
        value: Array,
        write: Callable[[Array, Array, Array], Array],
    ) -> Loads:
        first, volume = load(self.first_routes, gene), load(self.volumes, gene)
        old, new = (
            load(self.masks, first + v.astype(jnp.int32))
            for v in (load(tracker.solution, gene), value)
        )

        def visit(
            offset: int,
            excess: Callable[[Array, Array], Array],
            loads: Array,
            total: Array,
            words: Array,
        ) -> tuple[Array, Array]:
            @loops.spread
            def move(bit: Array, loads: Array, total: Array) -> tuple[Array, Array]:
                resource = offset + bit
                before = load(loads, resource)
                after = before + jnp.where(bits.field(new, resource) != 0, volume, -volume)
                change = jnp.sum(excess(resource, after) - excess(resource, before))
                return write(loads, resource, after), total + change

            return bits.for_each_set(words, move, (loads, total))

        def at_node(node: Array, flow: Array) -> Array:
            return jnp.maximum(flow, load(self.thresholds, node))

        def on_arc(arc: Array, flow: Array) -> Array:
            return jnp.maximum(flow, load(self.capacities, arc))

        (loads, lost, overload), changes, split = tracker.cache, old ^ new, self.node_words
        loads, lost = visit(0, at_node, loads, lost, changes[:split])
        loads, overload = visit(split * bits.WORD, on_arc, loads, overload, changes[split:])
        return Loads(loads, lost, overload)


def routing(network: Network, candidates: Sequence[Sequence[Route]]) -> Problem:
    """One gene for each demand. `candidates` are simple paths; demands may share one list."""
    nodes, arcs = len(network.labels), network.arcs
    node_words = bits.word_count(nodes)
    first_arc, words = node_words * bits.WORD, node_words + bits.word_count(len(arcs))
    starts: dict[int, int] = {}
    masks: list[bytes] = []
    for routes in candidates:
        if starts.setdefault(id(routes), len(masks)) == len(masks):
            for route in routes:
                resources = itertools.chain(
                    route[1:-1], (first_arc + arc for arc in network.arcs_of(route))
                )
                masks.append(sum(1 << bit for bit in resources).to_bytes(8 * words, "little"))
    table = np.frombuffer(b"".join(masks), "<u8").reshape(-1, words)

    # Each end of an arc loses at most the flow at that end, which is at most all the volume.
    bound = 2 * len(arcs) * float(network.volumes.sum(dtype=float))
    useful = np.minimum(network.capacities, int(network.volumes.sum()) + 1)
    amounts, scale = fixed_point(
        np.concatenate([network.volumes, useful]), bound * 2 ** (57 - _LOSS_BITS)
    )
    volumes, capacities = np.split(amounts, [len(network.volumes)])
    loss_bits = (2 * len(arcs) * int(volumes.sum())).bit_length()

    limits: list[list[int]] = [[] for _ in range(nodes)]
    for side in (0, 1):
        ending = np.zeros(nodes, np.int64)
        np.add.at(ending, network.demands[:, side], volumes)
        for node in range(nodes):
            own = capacities[arcs[:, side] == node]
            limits[node] += (own.sum() - own - ending[node]).tolist()
    slots = -(-max(map(len, limits)) // 8) * 8
    fields = alphabet_fields([len(routes) for routes in candidates], len(candidates))
    if not fields["binary"]:  # so that instances differ less in shape
        fields["largest_alphabet"] = MOST_CANDIDATES
    return Routing(
        masks=np.pad(table, ((0, 2 ** len(table).bit_length() - len(table)), (0, 0))),
        first_routes=np.array([starts[id(routes)] for routes in candidates], np.int32),
        volumes=volumes,
        thresholds=np.array([row + [_NEVER] * (slots - len(row)) for row in limits], np.int64),
        capacities=np.pad(
            capacities,
            (first_arc, words * bits.WORD - first_arc - len(arcs)),
            constant_values=_NEVER,
        ),
        shifts=np.array([loss_bits, max(0, 2 * loss_bits - 62)], np.int64),
        node_words=node_words,
        network=network,
        candidates=candidates,
        name="routing",
        units=Units("min", 2 * scale, loss_bits),
        ceiling=0,
        **fields,
    )


def with_shortest_routes(network: Network) -> Problem:
    return routing(network, shortest_routes(network))


def shortest_routes(network: Network) -> list[list[Route]]:
    """Each demand's candidates."""
    pairs = [(source, target) for source, target in network.demands.tolist()]
    found = {pair: network.candidates(*pair) for pair in dict.fromkeys(pairs)}
    for (source, target), routes in found.items():
        if not routes:
            raise InputError(
                f"no route leads from {network.labels[source]} to {network.labels[target]}"
            )
    return [found[pair] for pair in pairs]
