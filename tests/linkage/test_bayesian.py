import math
from collections import Counter

import jax
import numpy as np
import pytest
import scipy.sparse.csgraph

from jaxlo.core import bits
from jaxlo.linkage import bayesian_network
from jaxlo.linkage.similarity import BIT
from jaxlo.linkage.two_edge import Links

pytestmark = pytest.mark.usefixtures("x64")
learn = jax.jit(bayesian_network, static_argnums=2)


def k2(data, child, parents):
    """Cooper and Herskovits's formula, in bits."""
    counts = Counter((tuple(row[parents]), row[child]) for row in data)
    cells = [(counts[case, 0], counts[case, 1]) for case in {case for case, _ in counts}]
    return sum(
        math.log2(math.factorial(a) * math.factorial(b)) - math.log2(math.factorial(a + b + 1))
        for a, b in cells
    )


def parent_lists(network):
    return [[p for p in row if p >= 0] for row in network.parents.tolist()]


def arcs(parents):
    matrix = np.zeros((len(parents),) * 2, bool)
    for child, own in enumerate(parents):
        matrix[own, child] = True
    return matrix


def is_acyclic(matrix):
    return scipy.sparse.csgraph.connected_components(matrix, connection="strong")[0] == len(matrix)


@pytest.mark.parametrize("most", [2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_score_is_k2_and_no_allowed_edge_would_raise_it(seed, most):
    random = np.random.default_rng(seed)
    data = (random.normal(size=(150, 3)) @ random.normal(size=(3, 14)) > 0).astype(np.uint8)
    chosen = random.random(150) < 0.8
    network = learn(data, seed, most, chosen)
    data, parents = data[chosen], parent_lists(network)
    assert network.score == pytest.approx(
        sum(k2(data, *each) for each in enumerate(parents)), abs=1e-3
    )
    matrix = arcs(parents)
    assert is_acyclic(matrix) and matrix.sum() > 10
    links = (matrix | matrix.T).sum(axis=1)
    assert links.max() == most
    np.testing.assert_array_equal(bits.unpack(network.neighbours, 14), matrix | matrix.T)
    for parent, child in np.argwhere(~matrix & ~np.eye(14, dtype=bool)):
        more = matrix.copy()
        more[parent, child] = True
        if max(links[child], links[parent]) < most and is_acyclic(more):
            gain = k2(data, child, [*parents[child], parent]) - k2(data, child, parents[child])
            assert gain < 1e-3


def test_search_recovers_a_planted_network():
    random, size = np.random.default_rng(0), 70
    order, data = random.permutation(size), np.zeros((3000, size), np.uint8)
    planted = np.zeros((size, size), bool)
    data[:, order[0]] = random.integers(0, 2, 3000)
    for place in range(1, size):
        parent = order[(place - 1) // 3]
        data[:, order[place]] = data[:, parent] ^ (random.random(3000) < 0.15)
        planted[parent, order[place]] = True
    found = bits.unpack(learn(data, 0, 5).neighbours, size) != 0
    assert found[planted].all()
    # K2 itself accepts an edge by chance now and then.
    assert found.sum() // 2 < 2 * planted.sum()
    strongest = arcs(parent_lists(learn(data, 0, 1)))  # one link each
    assert (strongest & (planted | planted.T)).sum() >= 17


def test_ties_do_not_favour_low_genes():
    data = np.tile(np.arange(20, dtype=np.uint8)[:, None] % 2, (1, 6))
    roots = {parent_lists(learn(data, seed, 5)).index([]) for seed in range(40)}
    assert roots == set(range(6))


def test_two_edge_links_are_the_parts_of_mutual_information():
    data = np.random.default_rng(0).random((50, 7)) < np.linspace(0, 0.9, 7)
    links = Links.from_pair_counts(jax.numpy.int32(data.T.astype(int) @ data), 50, 64, np.uint64(0))
    parts = np.zeros((2, 7, 7))
    for g, h, a, b in np.ndindex(7, 7, 2, 2):
        left, right = data[:, g] == a, data[:, h] == b
        if both := (left & right).mean():
            parts[int(a != b), g, h] += both * np.log2(both / left.mean() / right.mean())
    np.testing.assert_allclose(np.stack(links[:2]) / BIT, parts, atol=1e-6)
