"""Searches that change one solution: ILS, annealing and mutation."""
