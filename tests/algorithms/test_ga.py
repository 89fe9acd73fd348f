import jax
import numpy as np
import pytest

import jaxlo
from jaxlo.algorithms import GA

NK = jaxlo.load("nk:n=120,k=3").replace(optimum=None)


def generations(algorithm, problem, count):
    """Each generation's parents and their scores, and the tally after it."""
    with jax.enable_x64():
        step, state, seen = jax.jit(algorithm.step), algorithm.init(problem, 0), {}
        while state.generation <= count:
            state = step(problem, state)
            seen.setdefault(int(state.generation), state)
        size = algorithm.population_size
        return [
            (
                np.asarray(problem.unpack(s.parents.genomes))[:size],
                np.asarray(s.parents.scores)[:size],
            )
            for s in list(seen.values())[1:]
        ]


@pytest.mark.parametrize("local_search", ["optimum", "none"])
def test_generations_follow_algorithm_2(local_search):
    populations = generations(GA(local_search=local_search), NK, 32)
    for number, (solutions, scores) in enumerate(populations):
        np.testing.assert_array_equal(NK.scores(solutions), scores)
        is_renewed = number in (0, 16, 31)
        all_at_optima = (NK.flip_deltas(solutions) <= 0).all()
        assert all_at_optima == (is_renewed and local_search == "optimum")
        if number:
            before, old_scores = populations[number - 1]
            assert scores[0] >= old_scores.max() if is_renewed else scores[0] == old_scores.max()
        if number == 31:  # by now only immigrants are far from everyone
            distances = (solutions[:, None] != before[None]).sum(axis=2).min(axis=1)
            assert np.flatnonzero(distances > 25).tolist() == [1, 2, 3, 4, 5]


def test_the_other_reading_of_lsfi_stops_at_one_improvement():
    problem, zeros = jaxlo.load("onemax:n=120"), np.zeros((50, 120))
    result = jaxlo.solve(problem, GA(local_search="first"), initial=zeros, max_evaluations=100)
    assert result.history[0].values.tolist() == [0, 1]


def test_statistics_rank_px_above_uniform_while_parents_differ():
    px, uniform = (
        jaxlo.solve(NK, GA(crossover=c, max_generations=4), runs=6, max_evaluations=10**7)
        for c in ("px", "uniform")
    )
    assert set(px.stop) == {"generations"} and set(px.statistics["generations"]) == {4}
    assert (
        px.statistics["better_than_parents"].min()
        > 0.5
        > uniform.statistics["better_than_parents"].max()
    )
    assert (px.statistics["better_than_best"] < px.statistics["better_than_parents"]).all()
    assert (px.statistics["components_if_differing"] / px.statistics["components"]).mean() > 1
    assert px.statistics["components"].min() > 2 and not uniform.statistics["components"].any()


def test_better_than_best_counts_the_improvements_of_the_history():
    algorithm = GA(crossover_rate=1, local_search="none", max_generations=10)
    result = jaxlo.solve(NK, algorithm, max_evaluations=10**7)
    by_children = (result.history[0].evaluations > 50).sum()
    assert result.statistics["better_than_best"][0] * 49 * 10 == pytest.approx(by_children)
    assert by_children > 5


@pytest.mark.parametrize(
    ("settings", "problem", "message"),
    [
        ({"crossover": "px"}, "leading-ones:n=8", "use bpx"),
        ({"crossover": "bpx"}, "routing:group=a", "binary"),
        ({"crossover": "two_point"}, "onemax:n=8", "Did you mean 'two-point'"),
        ({"crossover_rate": 2}, "onemax:n=8", "from 0 to 1"),
    ],
)
def test_misuse_is_refused(settings, problem, message):
    with pytest.raises(jaxlo.InputError, match=message):
        jaxlo.solve(jaxlo.load(problem), GA(**settings))
