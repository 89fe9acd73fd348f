"""Operators: pure functions for one run, which enter each evaluation in a ledger."""

from jaxlo.operators.climbing import Climb, climb_further
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.donors import Donors
from jaxlo.operators.gradient import gradient_start
from jaxlo.operators.mixing import Mixing, optimal_mixing
from jaxlo.operators.parallel import parallel_mixing
from jaxlo.operators.partition import bayesian_crossover, partition_crossover
from jaxlo.operators.pools import Pools

__all__ = [
    "Climb",
    "Cohort",
    "Donors",
    "Mixing",
    "Pools",
    "bayesian_crossover",
    "climb_further",
    "gradient_start",
    "optimal_mixing",
    "parallel_mixing",
    "partition_crossover",
]
