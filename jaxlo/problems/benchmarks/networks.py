"""Random WP_LFL instances like the three groups of the paper on hops."""

import dataclasses
import itertools

import numpy as np

from jaxlo.core.errors import check_choice, whole_number
from jaxlo.problems.base import Problem
from jaxlo.problems.benchmarks.classic import generator, places
from jaxlo.problems.structured.network import Network
from jaxlo.problems.structured.routing import routing, shortest_routes

_NODES, _MOST_LINKS_AT_A_NODE, _RANDOM_DEMANDS, _MODULE = 36, 6, 2500, 1200


def random_routing(
    group: str = "a", seed: int = 0, links: int = 52, shuffle: int | None = None
) -> Problem:
    """36 nodes with 2 to 6 links each. A feasible routing always exists.

    Group a has one demand of volume 50 for each pair of nodes, and b has 2500 random demands of 6
    to 41. Both have equal capacities. Group c is b with capacities that differ.
    """
    check_choice("group", group, ("a", "b", "c"))
    random = generator(seed)
    edges = _topology(random, whole_number("links", links, _NODES, 90))
    pairs = np.array(list(itertools.permutations(range(_NODES), 2)))
    demands = pairs if group == "a" else pairs[random.integers(0, len(pairs), _RANDOM_DEMANDS)]
    volumes = np.full(len(demands), 50) if group == "a" else random.integers(6, 42, len(demands))
    modules = random.integers(1, 9, len(edges)) if group == "c" else np.full(len(edges), 4)
    arcs = np.concatenate([edges, edges[:, ::-1]])
    network = Network(range(1, _NODES + 1), arcs, np.tile(modules, 2) * _MODULE, demands, volumes)
    candidates = shortest_routes(network)

    # Capacities are raised to whatever a greedy routing needs.
    flows = [0] * len(arcs)
    capacities = network.capacities.tolist()
    for routes, volume in zip(candidates, volumes.tolist(), strict=True):
        choices = map(network.arcs_of, routes[:16])
        for arc in min(
            choices, key=lambda used: sum((flows[a] / capacities[a] + 0.2) ** 4 for a in used)
        ):
            flows[arc] += volume
    needed = np.maximum(-(-np.array(flows).reshape(2, -1).max(axis=0) // _MODULE), modules)
    needed = needed if group == "c" else np.full_like(needed, needed.max())
    order = np.argsort(places(len(demands), shuffle))
    network = dataclasses.replace(
        network,
        capacities=np.tile(needed, 2) * _MODULE,
        demands=demands[order],
        volumes=volumes[order],
    )
    return routing(network, [candidates[demand] for demand in order])


def _topology(random: np.random.Generator, links: int) -> np.ndarray:
    """[links, 2]: a ring, and chords that are mostly short, as in a network on a map."""
    edges = {frozenset((node, (node + 1) % _NODES)) for node in range(_NODES)}
    while len(edges) < links:
        node = int(random.integers(_NODES))
        chord = frozenset((node, (node + 1 + int(random.geometric(0.12))) % _NODES))
        if len(chord) == 2 and all(
            sum(end in e for e in edges) < _MOST_LINKS_AT_A_NODE for end in chord
        ):
            edges.add(chord)
    return np.array(sorted(map(sorted, edges)))
