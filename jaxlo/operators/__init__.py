"""Operators: pure functions for one run, which enter each evaluation in a ledger."""

import functools

from jaxlo import released
from jaxlo.operators.climbing import Climb, Climber, climb_further
from jaxlo.operators.gradient import gradient_start
from jaxlo.operators.mixing import Mixing, MixingOperator, optimal_mixing
from jaxlo.operators.parallel import parallel_mixing
from jaxlo.operators.partition import bayesian_crossover, partition_crossover
from jaxlo.operators.variation import Crossover
from jaxlo.operators.walk import Perturbation
from jaxlo.population.donors import Donors
from jaxlo.population.individuals import Individuals
from jaxlo.population.pools import Pools

__all__ = [
    "Climb",
    "Climber",
    "Cohort",
    "Crossover",
    "Donors",
    "Individuals",
    "Mixing",
    "MixingOperator",
    "Perturbation",
    "Pools",
    "bayesian_crossover",
    "climb_further",
    "gradient_start",
    "optimal_mixing",
    "parallel_mixing",
    "partition_crossover",
]

__getattr__ = functools.partial(released.renamed, __name__)
