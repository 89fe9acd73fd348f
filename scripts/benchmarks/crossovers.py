"""The BPX paper's cell of adjacent NK landscapes with N = 500 and K = 3."""

from argparse import Namespace

import numpy as np

import jaxlo
from benchmarks.cases import header, row
from jaxlo.algorithms import GA

_SETTINGS = [("optimum", 20_000), ("optimum", 15), ("optimum", 5), ("first", 20_000)]


def crossovers(options: Namespace) -> None:
    """The hybrid GA on one instance a run. No run stops at its optimum."""
    problems = [jaxlo.load(f"nk:n=500,k=3,seed={seed}") for seed in range(options.runs or 50)]
    optima = np.array([problem.optimum for problem in problems])
    print(f"The mean optimum is {optima.mean():.4f}.\n")
    rates = ("better_than_parents", "better_than_best", "components")
    header("LSFI", "Generations", "Crossover", "Mean", "Gap", *rates, "Seconds", "Compile, s")
    for local_search, generations in _SETTINGS:
        for crossover in ("px", "bpx", "uniform"):
            result = jaxlo.solve(
                [problem.replace(optimum=None) for problem in problems],
                GA(crossover=crossover, local_search=local_search, max_generations=generations),
                max_evaluations=10**12,
                progress=False,
            )
            means = (result.best_value.mean(), (optima - result.best_value).mean())
            found = (result.statistics[rate] for rate in rates)
            row(
                *(local_search, generations, crossover, *(f"{mean:.4f}" for mean in means)),
                *(f"{x.mean():.5f} ± {x.std(ddof=1) / np.sqrt(len(x)):.5f}" for x in found),
                *(result.search_seconds, result.compile_seconds),
            )
