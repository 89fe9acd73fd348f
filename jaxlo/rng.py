"""Cheap keys, and random numbers and solutions from them."""

from jaxlo.core.rng import as_key, below, fold, solution, split

__all__ = ["as_key", "below", "fold", "solution", "split"]
