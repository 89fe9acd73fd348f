"""Problems from functions and arrays. `jaxlo.load` makes them from files and specs."""

from jaxlo.problems.base import Problem
from jaxlo.problems.function import from_function
from jaxlo.problems.knapsack import knapsack
from jaxlo.problems.leading_blocks import leading_blocks
from jaxlo.problems.pairwise import ising, maxcut, qubo
from jaxlo.problems.tables import from_clauses, from_tables

__all__ = [
    "Problem",
    "from_clauses",
    "from_function",
    "from_tables",
    "ising",
    "knapsack",
    "leading_blocks",
    "maxcut",
    "qubo",
]
