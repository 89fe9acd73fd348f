"""`auto` on black boxes: each problem is shuffled, masked, and hidden behind `from_function`."""

import dataclasses
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxlo
from benchmarks.cases import Case, header, reference_suite, row
from jaxlo.algorithms.auto.choice import portfolio_for
from jaxlo.algorithms.auto.portfolio import Portfolio
from jaxlo.problems import Problem

_BUDGET, _SHORT_BUDGET = 3 * 10**6, 500_000
_CALLS = 20_000


def black_boxes(options: Namespace) -> None:
    """Median evaluations to the optimum, on the problems on which linkage trees do badly."""
    specs = [f"lbp:n=150,rest={rest}" for rest in ("off", "half", "alter")]
    specs += ["bimodal:n=1278", "bimtrap:n=98,k=14", "bimtrap:n=100,k=20", "mk:n=45"]
    specs += ["bimtrap:n=105,step=7", "mk:n=150,seed=4"]
    cases = [Case(spec, jaxlo.load(spec).optimum, options.shared) for spec in specs]
    cases.append(Case("instances/nk/nk-s1-1280.txt", 990.3639, options.shared))
    header("Problem", "Solved", "Evaluations", "Most", "Seconds a run", "Compile, s")
    for case in cases:
        result = _solve(hidden(case), "auto", options.runs or 31, _SHORT_BUDGET)
        row(
            *(case.name, int(np.sum(result.stop == "target")), _median(result)),
            *(float(result.evaluations.max()), result.search_seconds / len(result.stop)),
            result.compile_seconds,
        )


def black_box_suite(options: Namespace) -> None:
    """Median evaluations on the reference suite, beside those of `cgomea-p3`."""
    _beside_cgomea(reference_suite(options.shared), options.runs or 31, _BUDGET)


def black_box_others(options: Namespace) -> None:
    """The same on problems that had no part in choosing the shares."""
    specs = (
        "lbp:n=96,k=8,r=2,rest=alter",
        "bimtrap:n=100,noised=true",
        "nk:n=200,k=4,seed=3",
        "trap:n=168,k=7",
        "hiff:n=512",
        "leading-ones:n=200",
        "royal-staircase:n=60,k=5",
        "onemax:n=500",
    )
    cases = [Case(spec, jaxlo.load(spec).optimum, options.shared) for spec in specs]
    cases.append(Case("instances/maxcut/g05_60.0", 536, options.shared))
    cases.append(Case("instances/sat/uf100-01.cnf", 0, options.shared))
    _beside_cgomea(cases, options.runs or 7, _SHORT_BUDGET)


def black_box_parts(options: Namespace) -> None:
    """Median evaluations with one part of `auto` left out."""
    specs = ("lbp:n=150", "bimodal:n=1278", "royal-staircase:n=60,k=5", "nk-s1:n=160", "hiff:n=256")
    header("Problem", "All", "No GOMEA", "No valley", "No block search", "No polynomial")
    for spec in specs:
        problem = hidden(Case(spec, jaxlo.load(spec).optimum, options.shared))
        whole, medians = portfolio_for(problem), []
        for left_out in (None, 1, 2, 3, 4):
            members = tuple(one for number, one in enumerate(whole.members) if number != left_out)
            part = dataclasses.replace(whole, members=members, growing=int(left_out != 1))
            medians.append(_median(_solve(problem, part, options.runs or 7, _SHORT_BUDGET)))
        row(spec, *medians)


def costly(options: Namespace) -> None:
    """What a call of plain Python costs, and how many of 8 workers a 20 ms function fills."""
    couplings = np.random.default_rng(0).normal(size=(100, 100))
    header("Algorithm", "Microseconds a call", "Busy workers")
    for name in options.algorithms or ("auto", "mutation", "gomea-p3mi"):
        plain = jaxlo.problems.from_function(lambda x: x @ couplings @ x, 100, host=True)
        seconds = _solve(plain, name, 1, _CALLS).search_seconds
        with ThreadPoolExecutor(8) as pool:
            slow = jaxlo.problems.from_function(
                lambda x: time.sleep(0.02) or x @ couplings @ x, 100, host=True, executor=pool
            )
            result = _solve(slow, name, 1, 3000 if name != "mutation" else 100)
        row(name, 1e6 * seconds / _CALLS, 0.02 * result.evaluations[0] / result.search_seconds)


def picture(options: Namespace) -> None:
    """Draws docs/bimodal.png, for the README."""
    problem = hidden(Case("bimodal:n=240", 240, options.shared))
    names = ("auto", "dsmga2-ims", "cgomea-p3")
    results = {name: _solve(problem, name, options.runs or 11, _BUDGET) for name in names}
    figure = jaxlo.analysis.plot_convergence(results)
    figure.set_size_inches(6.4, 3.2)
    figure.axes[0].set(title="Shuffled bimodal traps, 240 genes, as a black box", xlim=(300, None))
    figure.axes[0].set(ylim=(195, 242))
    figure.savefig(Path(__file__).parents[2] / "docs/bimodal.png", dpi=100)


def hidden(case: Case) -> Problem:
    problem = case.load()
    random, units = np.random.default_rng(1), problem.units
    order, mask = random.permutation(problem.size), random.integers(0, 2, problem.size)

    def objective(x: jnp.ndarray) -> jnp.ndarray:
        value = units.sign * problem.score((x[order] ^ mask).astype(jnp.uint8))
        return value if units.scale == 1 else value / units.scale

    slack = 0 if units.scale == 1 else units.sign * 1e-9  # XLA may multiply by the reciprocal
    return jaxlo.problems.from_function(
        objective, problem.size, direction=problem.direction, optimum=case.target - slack
    )


def _beside_cgomea(cases: list[Case], runs: int, budget: int) -> None:
    header("Problem", "`cgomea-p3`", "`auto`", "Ratio", "Ratio of times")
    ratios = []
    for case in cases:
        problem = hidden(case)
        theirs, ours = (_solve(problem, name, runs, budget) for name in ("cgomea-p3", "auto"))
        ratios.append(_median(ours) / _median(theirs))
        times = ours.search_seconds / theirs.search_seconds
        row(case.name, _median(theirs), _median(ours), ratios[-1], times)
    solved = [ratio for ratio in ratios if 0 < ratio < np.inf]
    row(f"Geometric mean of {len(solved)}", "", "", float(np.exp(np.mean(np.log(solved)))), "")


def _solve(problem: Problem, algorithm: str | Portfolio, runs: int, budget: int) -> jaxlo.Result:
    return jaxlo.solve(problem, algorithm, runs=runs, max_evaluations=budget, progress=False)


def _median(result: jaxlo.Result) -> float:
    """Infinite unless most runs reach the optimum within the budget."""
    return float(np.median(np.where(result.stop == "target", result.evaluations, np.inf)))
