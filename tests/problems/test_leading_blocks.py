import itertools

import numpy as np
import pytest

import jaxlo
from jaxlo.problems import leading_blocks
from tests.support import all_solutions

EVERY = all_solutions([2] * 12)


def equations_15_to_20(x, blocks, own, other, r, rest):
    enabled, total = [], 0
    solved = [
        own(s, x[block])
        == max(own(s, np.array(b)) for b in itertools.product((0, 1), repeat=len(block)))
        for s, block in enumerate(blocks)
    ]
    for s, block in enumerate(blocks):
        enabled.append(s < r or any(enabled[i] and solved[i] for i in range(s - r, s)))
        total += own(s, x[block]) if enabled[-1] else other(s, x[block]) * (rest == "alter")
    off = [s for s in range(len(blocks)) if not enabled[s]]
    if rest == "half" and off:
        genes = x[blocks[off]].ravel()
        most = sum(
            max(own(s, np.array(b)) for b in itertools.product((0, 1), repeat=blocks.shape[1]))
            for s in off
        )
        total += most * 0.1 * (1 - abs(genes.sum() - len(genes) / 2) / (len(genes) / 2))
    return total


def test_the_examples_of_section_4_1():
    x = [int(bit) for bit in "1111011000000010"]
    assert [jaxlo.load(f"lbp:n=16,k=4,r={r}").evaluate(x) for r in (1, 2)] == [3, 5]


@pytest.mark.parametrize("r", [1, 2, 9])
@pytest.mark.parametrize("rest", ["off", "half", "alter"])
def test_any_block_function_follows_the_equations(rest, r):
    random = np.random.default_rng(r)
    blocks, tables, alternative = (
        random.permutation(12).reshape(6, 2),
        random.random((6, 4)),
        random.random(3),
    )
    problem = leading_blocks(
        blocks, tables, r=r, rest=rest, alternative=alternative if rest == "alter" else None
    )
    own, other = (lambda s, b: tables[s, 2 * b[0] + b[1]]), (lambda s, b: alternative[b.sum()])
    expected = [equations_15_to_20(x, blocks, own, other, r, rest) for x in EVERY[::13]]
    np.testing.assert_allclose(problem.evaluate(EVERY[::13]), expected, rtol=1e-11)
    assert problem.optimum in (None, problem.evaluate(EVERY).max())


@pytest.mark.parametrize("rest", ["off", "half", "alter"])
def test_the_papers_three_kinds(rest):
    problem, blocks = jaxlo.load(f"lbp:n=12,k=4,rest={rest}"), np.arange(12).reshape(3, 4)
    own, other = (lambda s, b: [2, 0, 1, 0, 2][b.sum()]), (lambda s, b: [-1, 0, 1, 0, -1][b.sum()])
    expected = [equations_15_to_20(x, blocks, own, other, 1, rest) for x in EVERY[::7]]
    np.testing.assert_allclose(problem.evaluate(EVERY[::7]), expected, atol=1e-12)
    np.testing.assert_allclose(problem.toward("min").evaluate(EVERY[::7]), expected, atol=1e-12)
    assert problem.optimum == problem.evaluate(EVERY).max() == 6


def test_it_reduces_to_the_three_leading_ones_forms():
    leading = np.cumprod(EVERY, axis=1).sum(axis=1)
    staircase = sum(EVERY[:, : 3 * i].prod(axis=1) for i in range(1, 5))
    for spec, expected in (
        ("leading-ones:n=12", leading),
        ("block-leading-ones:n=12,k=3", leading // 3),
        ("royal-staircase:n=12,k=3", staircase),
    ):
        np.testing.assert_array_equal(jaxlo.load(spec).evaluate(EVERY), expected)


@pytest.mark.parametrize(
    ("spec", "values"),
    [
        ("bimtrap:n=10", "5 0 1 2 3 4 3 2 1 0 5"),
        ("bimtrap:n=10,noised=true", "4 0 2 1 3 2 3 1 2 0 4"),
        ("trap:n=8,k=8", "7 6 5 4 3 2 1 0 8"),
        ("mk:n=10", "5 0 1 2 3 4 3 2 1 0 5"),
    ],
)
def test_block_values_by_number_of_ones(spec, values):
    problem = jaxlo.load(spec)
    assert problem.evaluate(np.tri(problem.size + 1, problem.size, -1)).tolist() == list(
        map(int, values.split())
    )


def test_mk_is_a_binary_tree_of_cliques():
    problem = jaxlo.load("mk:n=52,seed=1")
    cliques = [set(genes) for genes in problem.members[:, 0].reshape(7, 10).tolist()]
    assert [len(cliques[child] & cliques[(child - 1) // 2]) for child in range(1, 7)] == [3] * 6
    assert problem.optimum == problem.evaluate(np.ones(52)) == 35


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: leading_blocks([[0, 1], [1, 2]], [0, 1, 2]), "each gene once"),
        (lambda: leading_blocks([[0, 1, 2]], [0, 1]), "4 or 8 entries"),
        (lambda: leading_blocks([[0]], [0, 1], alternative=[1, 0]), "needs rest='alter'"),
        (lambda: jaxlo.load("lbp:n=15"), "multiple of k"),
        (lambda: jaxlo.load("lbp:n=15,k=5"), "even"),
        (lambda: jaxlo.load("lbp:n=20,rest=halve"), "Did you mean 'half'"),
        (lambda: jaxlo.load("mk:n=20"), "multiple of 7"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jaxlo.InputError, match=message):
        make()
