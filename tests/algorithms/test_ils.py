import jax
import numpy as np
import pytest

import jaxlo
from jaxlo.algorithms import ILS
from tests.support import all_solutions, shared


@pytest.mark.parametrize("acceptance", ["not-worse", "better", "always"])
@pytest.mark.parametrize("spec", ["spin-glass:n=16", "max3sat:n=14,seed=3"])
def test_finds_the_brute_force_optimum(spec, acceptance):
    problem = jaxlo.load(spec)
    result = jaxlo.solve(
        problem, ILS(acceptance=acceptance, strength=5), runs=4, max_evaluations=30_001
    )
    assert (
        result.best_value.tolist() == [problem.evaluate(all_solutions(problem.alphabet)).min()] * 4
    )
    np.testing.assert_array_equal(problem.evaluate(result.best_solution), result.best_value)


@pytest.mark.parametrize("spec", ["maxcut-dense:n=60", "nk:n=60,k=3,neighbours=random"])
def test_every_accepted_solution_is_a_local_optimum(spec, x64):
    problem, settings = jaxlo.load(spec), ILS()
    state, step, scores = jax.jit(settings.init)(problem, 0), jax.jit(settings.step), []
    for _ in range(40):
        state = step(problem, state)
        scores.append(int(state.accepted_score))
        if state.ledger.evaluations > 1000:
            assert problem.flip_deltas(state.walk.origin).max() <= 0
            assert problem.evaluate(state.walk.origin) == problem.units.value(scores[-1])
    assert scores == sorted(scores) and scores[-1] > scores[3]


def test_perturbations_reach_every_gene_of_a_large_problem():
    problem = jaxlo.load("trap:n=12000,k=2")
    assert jaxlo.solve(problem, ILS(strength=1), max_evaluations=10**7).best_value[0] == 12000


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("maxcut/g05_60.0", 536), ("qubo/bqp50-1.sparse", -2098), ("sat/uf50-01.cnf", 0)],
)
def test_reaches_published_optima(name, optimum):
    result = jaxlo.solve(
        jaxlo.load(shared(f"instances/{name}")), "ils", runs=4, max_evaluations=10**6
    )
    assert result.best_value[result.best_run] == optimum
