import numpy as np
import pytest

import jaxlo
from jaxlo.job import signature
from tests.support import all_solutions

SMALL = [
    "onemax:n=10",
    "trap:n=10",
    "trap:n=12,step=4",
    "bimodal:n=12",
    "hiff:n=8",
    "nk-s1:n=11,seed=1",
    "nk:n=11,k=3,seed=2",
    "nk:n=10,k=2,neighbours=random",
    "maxcut-torus:n=16",
    "maxcut-dense:n=10",
    "spin-glass:n=9",
    "max3sat:n=10",
]


@pytest.mark.parametrize("spec", SMALL)
def test_shuffling_keeps_the_values_and_the_optimum_is_true(spec):
    plain, shuffled = jaxlo.load(spec), jaxlo.load(f"{spec},shuffle=4")
    values, moved = (p.evaluate(all_solutions(p.alphabet)) for p in (plain, shuffled))
    np.testing.assert_array_equal(np.sort(values), np.sort(moved))
    assert spec.startswith("onemax") or not np.array_equal(values, moved)
    assert plain.optimum == shuffled.optimum
    if not spec.startswith(("maxcut-dense", "spin-glass", "max3sat")):
        assert plain.optimum == values.max()


@pytest.mark.parametrize(
    ("spec", "bits", "value"),
    [
        ("trap:n=10", "0000011111", 4 + 5),
        ("trap:n=10", "1111000100", 0 + 3),
        ("trap:n=8,step=4", "10001111", 2 + 5),
        ("bimodal:n=12", "000111100000", 5 + 0),
        ("bimodal:n=12", "000000110110", 6 + 2),
        ("hiff:n=8", "00001101", 8 + 6 + 4),
    ],
)
def test_values_worked_from_the_paper(spec, bits, value):
    assert jaxlo.load(spec).evaluate(list(map(int, bits))) == value


@pytest.mark.parametrize(
    "spec",
    [
        "nk-s1:n=30",
        "nk:n=30,k=3,neighbours=random",
        "maxcut-torus:n=36",
        "maxcut-dense:n=50",
        "spin-glass:n=36",
        "max3sat:n=30",
    ],
)
def test_a_seed_decides_the_numbers_and_not_the_shapes(spec):
    first, again, other = (jaxlo.load(f"{spec},seed={seed}") for seed in (1, 1, 2))
    solutions = np.random.default_rng(0).integers(0, 2, (20, first.size))
    np.testing.assert_array_equal(first.evaluate(solutions), again.evaluate(solutions))
    assert not np.array_equal(first.evaluate(solutions), other.evaluate(solutions))
    assert signature(first) == signature(other)


def test_nk_is_a_mean_with_an_optimum_at_the_papers_size():
    assert 0.74 < jaxlo.load("nk:n=500,k=3").optimum < 0.80


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("trap", "n is missing"),
        ("trap:n=12", "multiple of 5"),
        ("trap:n=ten", "whole number"),
        ("trap:n=10,n=20", "twice"),
        ("trap:n=10,stp=4", "Did you mean 'step'"),
        ("trp:n=10", "Did you mean 'trap'"),
        ("hiff:n=12", "power of two"),
        ("spin-glass:n=10", "square"),
        ("spin-glass:n=x", "whole number"),
        ("onemax:n=1e12", "at most"),
        ("nk:n=100,k=60", "at most 26"),
        ("nk:n=100,k=25", "too many"),
    ],
)
def test_bad_specs_are_named(spec, message):
    with pytest.raises(jaxlo.InputError, match=message):
        jaxlo.load(spec)
