"""What an objective may return, beside an ordinary number."""

from decimal import Decimal
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy

import jaxlo
from jaxlo.problems import from_function, maxcut, qubo


@pytest.mark.parametrize(
    ("returned", "value"),
    [
        *((form, 2.5) for form in ([2.5], (2.5,), np.full((1, 1), 2.5), pd.Series([2.5], ["a"]))),
        *((form, 2.5) for form in (Decimal("2.5"), Fraction(5, 2), np.array([Fraction(5, 2)]))),
        (np.ma.array([2.5]), 2.5),
        (np.array(2.5, jnp.bfloat16), 2.5),
        (np.True_, 1),
        (np.ma.masked, np.nan),
        ([np.ma.masked], np.nan),
        (np.ma.array([7], mask=True), np.nan),
    ],
)
def test_one_number_in_any_wrapping(returned, value):
    found = from_function(lambda x: returned, 2, host=True).evaluate([0, 1])
    np.testing.assert_equal(found, value)


@pytest.mark.parametrize("returned", [[], [1, 2], [None], 1j, {1}, np.timedelta64(1, "s"), b"1"])
def test_anything_else_is_refused(returned):
    with pytest.raises(jaxlo.InputError, match="one real number"):
        from_function(lambda x: returned, 2, host=True).evaluate([0, 1])


def test_a_batch_may_be_a_column_or_partly_masked():
    def batch(function):
        return from_function(function, 2, host=True, batch=True).evaluate([[0, 1], [1, 1]])

    np.testing.assert_equal(batch(lambda x: x.sum(axis=1, keepdims=True)), [1, 2])
    np.testing.assert_equal(batch(lambda x: np.ma.masked_equal(x[:, 0], 0)), [np.nan, 1])
    with pytest.raises(jaxlo.InputError, match="2 real numbers"):
        batch(lambda x: x)


def test_a_traced_function_may_return_an_array_of_one_number():
    assert from_function(lambda x: x[None] @ np.array([[2], [5]]), 2).evaluate([1, 1]) == 7


def test_masked_data_is_refused():
    hidden = np.ma.masked_equal([1, 0], 0)
    for call in (
        lambda: maxcut([(0, 1), (1, 2)], hidden),
        lambda: qubo([hidden, hidden]),
        lambda: maxcut([(0, 1)]).evaluate(hidden),
    ):
        with pytest.raises(jaxlo.InputError, match="masked"):
            call()


@pytest.mark.parametrize(
    ("direction", "value", "warning"),
    [("max", -np.inf, "worst infinity"), ("min", np.inf, "worst infinity"), ("min", np.nan, "NaN")],
)
def test_a_run_that_saw_no_value_is_not_feasible(direction, value, warning):
    calls = []
    hopeless, fine = (
        from_function(lambda x, v=v: calls.append(x) or v, 4, direction=direction, host=True)
        for v in (value, 1.0)
    )
    with pytest.warns(RuntimeWarning, match=warning):
        result = jaxlo.solve([hopeless, fine], "ils", max_evaluations=9)
    assert result.feasible.tolist() == [False, True] and result.best_run == 1 and len(calls) == 18
    assert not hopeless.feasible([0] * 4) and fine.feasible([0] * 4)


def test_the_best_infinity_is_a_value():
    assert from_function(lambda x: jnp.inf + x[0], 2).feasible([0, 0])


@pytest.mark.parametrize("dtype", [bool, "u1", "i1", "u8", "f2", "f4"])
def test_arrays_of_any_number_type_are_read_as_numbers(dtype):
    matrix = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 0]], dtype)
    make, x = jaxlo.problems, [1, 1, 0]
    for given in [matrix] if dtype == "f2" else [matrix, scipy.sparse.csr_array(matrix)]:
        assert make.qubo(given).evaluate(x) == 3
        cover = make.linear(matrix[0], scipy.optimize.LinearConstraint(given, lb=1))
        assert (cover.evaluate(x), cover.feasible(x), cover.feasible([1, 0, 0])) == (2, True, False)
    assert make.maxcut([[0, 2], [1, 2], [0, 1]], weights=matrix[0]).evaluate(x) == 2
    assert make.from_tables([[0]], [matrix[1, :2]]).evaluate([1]) == 1
