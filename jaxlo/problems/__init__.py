"""Problems from functions and arrays. `jaxlo.load` makes them from files and specs."""

from jaxlo.problems.base import Deltas, Graph, Problem
from jaxlo.problems.benchmarks.leading_blocks import leading_blocks
from jaxlo.problems.own.function import from_function
from jaxlo.problems.structured.knapsack import knapsack
from jaxlo.problems.structured.linear import linear
from jaxlo.problems.structured.pairwise import ising, maxcut, qubo
from jaxlo.problems.structured.tables import from_clauses, from_tables

__all__ = [
    "Deltas",
    "Graph",
    "Problem",
    "from_clauses",
    "from_function",
    "from_tables",
    "ising",
    "knapsack",
    "leading_blocks",
    "linear",
    "maxcut",
    "qubo",
]
