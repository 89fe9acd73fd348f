import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxlo
from jaxlo.ledger import Ledger
from jaxlo.linkage import DirectedLinkage, directed_linkage

pytestmark = pytest.mark.usefixtures("x64")


def learned(problem, solution):
    return jax.jit(directed_linkage)(problem, np.uint8(solution), 0)


def test_blocks_are_the_strong_components_in_an_order_that_no_edge_breaks():
    blocks_of = jax.jit(DirectedLinkage.blocks)
    for seed in range(20):
        graph = np.random.default_rng(seed).random((24, 24)) < 0.06
        blocks = np.asarray(blocks_of(DirectedLinkage(graph)))
        count, components = connected_components(graph, connection="strong")
        np.testing.assert_array_equal(blocks[:, None] == blocks, components[:, None] == components)
        assert set(blocks) == set(range(count))
        assert all(blocks[g] <= blocks[h] for g, h in np.argwhere(graph))


def test_leading_blocks_come_out_in_their_order():
    order = np.random.default_rng(0).permutation(16)
    problem = jaxlo.problems.leading_blocks(order.reshape(4, 4), [2, 0, 1, 0, 2])
    linkage, _ = learned(problem, np.ones(16))
    np.testing.assert_array_equal(np.asarray(linkage.blocks())[order], np.arange(16) // 4)


def test_an_edge_is_true_and_costs_far_less_than_a_pass_over_the_genes():
    problem = jaxlo.load("trap:n=1000,shuffle=1")
    linkage, ledger = learned(problem, np.ones(1000))
    np.testing.assert_array_equal(linkage.graph, problem.interaction_graph().toarray())
    assert ledger.evaluations / linkage.graph.sum() < 4 * np.log2(1000)


def test_the_budget_holds_and_other_alphabets_are_refused():
    problem = jaxlo.load("trap:n=20")
    ledger = Ledger.open(problem, budget=37)
    assert directed_linkage(problem, jnp.ones(20, jnp.uint8), 0, ledger)[1].evaluations == 37
    with pytest.raises(jaxlo.InputError, match="binary"):
        directed_linkage(jaxlo.problems.from_function(jnp.sum, 4, alphabet=3), jnp.zeros(4), 0)
