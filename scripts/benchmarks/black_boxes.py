"""`auto` on black boxes: each problem is shuffled, masked, and hidden behind `from_function`."""

from argparse import Namespace
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxlo
from benchmarks.cases import Case, header, reference_suite, row
from jaxlo.algorithms.auto.choice import portfolio_for
from jaxlo.algorithms.auto.portfolio import Portfolio
from jaxlo.problems import Problem

_BUDGET, _SHORT_BUDGET = 3 * 10**6, 500_000


def black_boxes(options: Namespace) -> None:
    """Median evaluations to the optimum, on the problems on which linkage trees do badly."""
    lbps = [Case(f"lbp:n=150,rest={rest}", 75, options.shared) for rest in ("off", "half", "alter")]
    cases = [
        *lbps,
        Case("bimodal:n=1278", 1278, options.shared),
        Case("instances/nk/nk-s1-1280.txt", 990.3639, options.shared),
    ]
    header("Problem", "Solved", "Evaluations", "Most", "Seconds a run", "Compile, s")
    for case in cases:
        result = _solve(hidden(case), "auto", options.runs or 31, _BUDGET)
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
        "mk:n=45",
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
    specs = ("lbp:n=100", "bimodal:n=240", "nk-s1:n=160", "maxcut-torus:n=256", "hiff:n=256")
    header("Problem", "All", "No block search", "No polynomial", "Neither")
    for spec in specs:
        problem = hidden(Case(spec, jaxlo.load(spec).optimum, options.shared))
        mixing, blocks, polynomial = portfolio_for(problem).members
        choices = ((blocks, polynomial), (polynomial,), (blocks,), ())
        portfolios = (Portfolio((mixing, *others), forgiving=True) for others in choices)
        row(
            spec,
            *(_median(_solve(problem, p, options.runs or 7, _SHORT_BUDGET)) for p in portfolios),
        )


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
