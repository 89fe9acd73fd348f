"""dimod's constrained quadratic models as problems."""

from typing import Any, NamedTuple

import dimod
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxlo.core.errors import InputError
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.stated import TOLERANCE, NamedRows, stated
from jaxlo.problems.own.function import under_functions
from jaxlo.problems.structured.linear import linear
from jaxlo.problems.structured.pairwise import qubo
from jaxlo.problems.structured.tables import from_tables

_MOST_VALUES = 256


class Encoding(NamedTuple):
    """A variable is its lowest value, plus its step times its gene."""

    genes: dict[Any, int]
    lowest: np.ndarray  # int64 [n]
    steps: np.ndarray  # int64 [n]
    alphabet: np.ndarray  # int64 [n]

    @classmethod
    def of(cls, cqm: Any) -> "Encoding":
        rows = [_range_of(cqm, variable) for variable in cqm.variables]
        genes = {variable: gene for gene, variable in enumerate(cqm.variables)}
        return cls(genes, *np.array(rows, np.int64).reshape(-1, 3).T)

    def form(self, model: Any) -> "Form":
        """A dimod expression in the genes."""
        places = np.array([self.genes[variable] for variable in model.variables], np.int64)
        own = {variable: place for place, variable in enumerate(model.variables)}
        biases = np.array([model.get_linear(variable) for variable in own], float)
        pairs = list(model.iter_quadratic())
        ends = np.array([(own[u], own[v]) for u, v, _ in pairs], np.int64).reshape(-1, 2).T
        weights = np.array([weight for *_, weight in pairs], float)
        lowest, steps = self.lowest[places], self.steps[places]
        constant = model.offset + biases @ lowest + weights @ lowest[ends].prod(axis=0)
        np.add.at(biases, ends.ravel(), (weights * lowest[ends[::-1]]).ravel())
        weights = weights * steps[ends].prod(axis=0)
        return Form(float(constant), places, biases * steps, places[ends], weights)


class Form(NamedTuple):
    constant: float
    genes: np.ndarray  # [k]
    biases: np.ndarray  # [k]
    ends: np.ndarray  # [2, pairs]
    weights: np.ndarray  # [pairs]


def problem_of(cqm: Any, encoding: Encoding) -> tuple[Problem, float]:
    """And what its values lack of the energies."""
    objective, size = encoding.form(cqm.objective), len(encoding.genes)
    rows, bounds, names, functions = [], [], [], []
    for label, constraint in cqm.constraints.items():
        if constraint.lhs.is_soft():
            raise InputError(f"the constraint {label!r} is soft; add its penalty to the objective")
        form, sense = encoding.form(constraint.lhs), constraint.sense.value
        bound = constraint.rhs - form.constant
        own = (-np.inf if sense == "<=" else bound, np.inf if sense == ">=" else bound)
        if form.weights.any():
            functions.append(_excess(form, *own))
            continue
        rows.append(
            scipy.sparse.csr_array((form.biases, form.genes, [0, len(form.genes)]), (1, size))
        )
        bounds.append(own)
        names.append(f"the constraint {label!r}")
    low, high = np.reshape(bounds, (-1, 2)).T
    given = [NamedRows(scipy.sparse.vstack(rows), low, high, names)] if rows else []
    found = stated(given + functions, encoding.alphabet, takes_functions=True)
    problem = _objective(objective, encoding.alphabet)
    return problem if found is None else under_functions(problem, found), objective.constant


def _range_of(cqm: Any, variable: Any) -> tuple[int, int, int]:
    kind = cqm.vartype(variable)
    if kind in (dimod.SPIN, dimod.BINARY):
        return (-1, 2, 2) if kind is dimod.SPIN else (0, 1, 2)
    low, high = np.ceil(cqm.lower_bound(variable)), np.floor(cqm.upper_bound(variable))
    if kind is not dimod.INTEGER or high - low >= _MOST_VALUES:
        raise InputError(
            f"the variable {variable!r} is {kind.name} from {low:g} to {high:g}; jaxlo takes "
            f"binary and spin variables, and integers with up to {_MOST_VALUES} values"
        )
    return int(low), 1, int(high - low) + 1


def _objective(form: Form, alphabet: np.ndarray) -> Problem:
    size = len(alphabet)
    costs = np.bincount(form.genes, form.biases, size)
    if not form.weights.any():
        return linear(costs, alphabet=alphabet)
    if (alphabet == 2).all():
        pairs = scipy.sparse.coo_array((form.weights, tuple(form.ends)), (size, size))
        return qubo(pairs + scipy.sparse.diags_array(costs))
    values = list(map(np.arange, alphabet))
    products = [
        w * np.outer(values[u], values[v]) for u, v, w in zip(*form.ends, form.weights, strict=True)
    ]
    scopes = [[gene] for gene in range(size)] + form.ends.T.tolist()
    tables = [cost * own for cost, own in zip(costs, values, strict=True)] + products
    return from_tables(scopes, tables, alphabet=alphabet, direction="min")


def _excess(form: Form, lower: float, upper: float) -> Any:
    slack = TOLERANCE * np.abs(np.append(form.biases, form.weights)).max()

    def quadratic_constraint(x: Any) -> Any:
        value = form.biases @ x[form.genes] + form.weights @ x[form.ends].prod(axis=0)
        return jnp.maximum(lower - value, value - upper) - slack

    return quadratic_constraint
