"""Metropolis sweeps over a quadratic problem, by colour classes."""
