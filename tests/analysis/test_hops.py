import jax.numpy as jnp
import numpy as np
import pytest

import jaxlo
from jaxlo.analysis import hops, share_not_applicable, whole_climbs
from tests.support import shared


def solutions(*texts):
    return np.array([[int(bit) for bit in text if bit != " "] for text in texts])


TABLE_3 = solutions(
    "1011 1010 0100 0111",
    "0101 1010 0100 0111",
    "1111 1010 0100 0111",
    "1111 1111 0100 0111",
    "1111 1111 0101 0111",
    "1111 1111 1111 0111",
    "1111 1111 1111 1111",
)
TABLE_4 = solutions("101101010011", "111101010011", "111111110011", "111111110001", "111111111111")


def pseudocode_1(value, sequence):
    """As corrected: hop on from where the modification stopped."""
    count, current = 0, len(sequence) - 1
    while current > 0:
        last = current - 1
        changed = sequence[current] != sequence[last]
        while last > 0 and value(np.where(changed, sequence[current], sequence[last - 1])) > value(
            sequence[last - 1]
        ):
            last -= 1
        count, current = count + 1, last
    return count


def test_table_3():
    leading, concatenated = jaxlo.load("lbp:n=16,k=4"), jaxlo.load("bimtrap:n=16,k=4")
    assert leading.evaluate(TABLE_3).tolist() == [0, 1, 3, 4, 5, 6, 8]
    assert concatenated.evaluate(TABLE_3).tolist() == [1, 2, 3, 4, 5, 6, 8]
    assert hops(leading, TABLE_3).tolist() == [1, 2, 3, 4, 5, 6]
    assert hops(concatenated, TABLE_3).tolist() == [1, 2, 1, 1, 2, 1]
    assert share_not_applicable(leading, TABLE_3) == 5 / 6
    assert share_not_applicable(concatenated, TABLE_3) == 2 / 6


def test_table_4():
    assert hops(jaxlo.load("bimtrap:n=12,k=4,step=3"), TABLE_4).tolist() == [1, 1, 1, 1]


def own_function():
    weights = np.random.default_rng(0).normal(size=(14, 4, 4))
    objective = lambda x: jnp.asarray(weights)[np.arange(14), x, x[::-1]].sum()  # noqa: E731
    return jaxlo.problems.from_function(objective, 14, alphabet=4, direction="min")


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: jaxlo.load("spin-glass:n=49"), "gomea-ims"),
        (lambda: jaxlo.load("lbp:n=24,k=4,rest=half"), "ils-sll"),
        (own_function, "muppets"),
    ],
)
def test_recorded_runs_match_the_pseudocode(make, name):
    problem = make()
    sequence = (
        jaxlo.solve(problem, name, max_evaluations=20_000, record_solutions=True)
        .history[0]
        .solutions
    )
    assert len(sequence) > 8
    expected = [pseudocode_1(problem.scores, sequence[:end]) for end in range(2, len(sequence) + 1)]
    assert hops(problem, sequence).tolist() == expected


def test_one_solution_has_no_hops_and_a_worse_one_is_refused():
    problem = jaxlo.load("lbp:n=16,k=4")
    assert hops(problem, TABLE_3[:1]).tolist() == []
    assert np.isnan(share_not_applicable(problem, TABLE_3[:1]))
    with pytest.raises(jaxlo.InputError, match="solution 2 is no better"):
        hops(problem, TABLE_3[[0, 2, 1]])
    with pytest.raises(jaxlo.InputError, match="record_solutions=True"):
        hops(problem, None)


def test_thousands_of_improvements_are_all_recorded_and_analysed():
    problem = jaxlo.load("onemax:n=3000")
    result = jaxlo.solve(problem, "ils", initial=np.zeros(3000), record_solutions=True)
    recorded = result.history[0].solutions
    np.testing.assert_array_equal(recorded.sum(axis=1), np.arange(3001))
    assert hops(problem, recorded).tolist() == [1] * 3000


def test_a_perturbation_and_its_climb_become_one_improvement():
    steps = solutions("00000", "10000", "11000", "00110", "00111", "10111", "01001", "01011")
    np.testing.assert_array_equal(whole_climbs(steps), steps[[0, 1, 2, 5, 7]])
    np.testing.assert_array_equal(whole_climbs(steps[:1]), steps[:1])


def mean_hops(problem, name, budget, runs=5):
    result = jaxlo.solve(problem, name, runs=runs, max_evaluations=budget, record_solutions=True)
    runs = [history.solutions for history in result.history]
    runs = list(map(whole_climbs, runs)) if name == "ils-sll" else runs
    counts = [hops(problem, solutions) for solutions in runs]
    mean = np.concatenate(counts).mean()
    share = np.median([share_not_applicable(problem, solutions) for solutions in runs])
    mods, most = np.median([(len(c), c.max()) for c in counts], axis=0)
    print(f"| `{problem.name}` | `{name}` | {mods:,.0f} | {mean:.2f} | {most:.0f} | {share:.0%} |")
    return mean


@pytest.mark.statistical
@pytest.mark.parametrize(
    "spec",
    [
        "bimtrap:n=400",
        "bimtrap:n=400,noised=true",
        "trap:n=400,k=8",
        "mk:n=283",
        "max3sat:n=200",
        "spin-glass:n=484",
    ],
)
def test_usual_benchmarks_take_few_hops(spec):
    assert 1.0 < mean_hops(jaxlo.load(spec), "ils-sll", 10**6) < 2


@pytest.mark.statistical
@pytest.mark.parametrize("rest", ["off", "half", "alter"])
def test_leading_blocks_take_many_hops(rest):
    assert mean_hops(jaxlo.load(f"lbp:n=100,k=4,rest={rest}"), "ils-sll", 10**6) > 4


@pytest.mark.statistical
def test_the_papers_leading_blocks_take_many_hops():
    """On blocks of 10, ils-sll gets no further than the first few."""
    assert mean_hops(jaxlo.load("lbp:n=150"), "lt-gomea", 2 * 10**7, runs=2) > 3


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["104050", "128d00"])
def test_routing_takes_many_hops(name):
    assert (
        mean_hops(jaxlo.load(shared(f"instances/routing/{name}.net")), "muppets", 10**6, runs=2) > 4
    )


def test_the_earliest_reading_passes_solutions_to_which_a_change_does_not_apply():
    # Gene 2 helps unless gene 0 is set without gene 1.
    problem = jaxlo.problems.from_tables([[0, 1, 2]], [[0, 1, 0, 0, 2, 1, 3, 4]])
    solutions = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]
    assert hops(problem, solutions).tolist() == [1, 2, 3]
    assert hops(problem, solutions, earliest=True).tolist() == [1, 2, 1]
