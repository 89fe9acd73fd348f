"""The (1 + λ) EA. The conformance suite has the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlo
from jaxlo.algorithms import MutationSearch


def test_a_valley_behind_neutral_genes_is_crossed():
    """Leading ones, which count backwards within each five. A plain (1+1) EA needs about 5,400."""

    def rugged(x):
        ones = jnp.sum(jnp.cumsum(1 - x.astype(int)) == 0)
        return ones - ones % 5 + 4 - ones % 5

    problem = jaxlo.problems.from_function(rugged, 40, optimum=44)
    result = jaxlo.solve(problem, "mutation", runs=15, max_evaluations=20_000)
    assert set(result.stop) == {"target"}
    assert np.median(result.evaluations) < 4000


@pytest.mark.parametrize("offspring", [1, 4])
def test_the_effects_of_a_linear_function_are_its_weights(x64, offspring):
    weights = np.array([3, 0, -7, 1, 0, 2**40, -2, 5, 0, 11])
    problem = jaxlo.problems.from_function(lambda x: jnp.sum(weights * x), len(weights))
    search = MutationSearch(offspring=offspring)
    state = jax.jit(lambda key: search.step(problem, search.init(problem, key)))(jnp.uint64(1))
    assert state.effects.tolist() == np.abs(weights).tolist()
