"""Operators: pure functions on one individual of one run, which enter each evaluation in a ledger."""

from jaxlo.operators.climbing import climb_once
from jaxlo.operators.donors import Donors
from jaxlo.operators.mixing import Mixing, optimal_mixing
from jaxlo.operators.pools import Individual, Pools

__all__ = ["Donors", "Individual", "Mixing", "Pools", "climb_once", "optimal_mixing"]
