"""Sweeps: a plan, its cells, the folder that stores them, and what they show."""
