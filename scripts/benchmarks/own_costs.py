"""jaxlo on its own: the two modes, ten times the size, hop analysis and routing."""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxlo
from benchmarks.cases import header, row
from jaxlo.engine.memory import cores
from jaxlo.problems import Problem


def batched(options: Namespace) -> None:
    """Both modes pinned to one core, with 64 runs and a fixed budget."""
    header(
        "Algorithm", "Problem", "Budget", "Threads, s", "Batched, s", "Ratio", "Batched compile, s"
    )
    for algorithm, budget in (
        ("ils", 300_000),
        ("gomea", 20_000),
        ("gomea-ims", 20_000),
        ("cgomea-p3", 10_000),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _pin) as process:
            row(*process.submit(_both_modes, algorithm, "spin-glass:n=100", budget).result())


def growth(options: Namespace) -> None:
    """Nanoseconds an evaluation on one core at two sizes: medians of 5."""
    header("Algorithm", "Problem", "Genes", "Small, ns", "Large, ns", "Ratio")
    torus = [jaxlo.load(f"maxcut-torus:n={n}").replace(optimum=None) for n in (10_000, 99_856)]
    graphs = [
        jaxlo.problems.maxcut(np.random.default_rng(0).integers(0, n, (2 * n, 2)), n=n)
        for n in (10_000, 100_000)
    ]
    traps = [jaxlo.load(f"trap:n={n}") for n in (130, 1300)]
    cases = [("ils", "torus", torus, 2 * 10**7), ("ils", "random graph", graphs, 2 * 10**7)]
    cases += [(name, "trap", traps, 100_000) for name in ("gomea-ims", "gomea-p3mi", "cgomea-p3")]
    for algorithm, name, problems, budget in cases:
        small, large = (_nanoseconds(problem, algorithm, budget) for problem in problems)
        row(
            algorithm,
            name,
            " and ".join(f"{p.size:,}" for p in problems),
            small,
            large,
            large / small,
        )


def hops(options: Namespace) -> None:
    """Hop analysis of 4,000 improvements on 2,500 genes, compilation included."""
    header("Problem", "Mean hops", "Seconds")
    network = jaxlo.load(options.shared / "instances/routing/128d00.net")
    run = jaxlo.solve(
        network, "muppets", max_evaluations=10**6, record_solutions=True, progress=False
    )
    # In a plain sum every modification applies all the way back, which is the most work.
    total = jaxlo.problems.from_function(lambda x: x.sum(), 2500, alphabet=3).replace(
        name="black-box sum"
    )
    rising = np.clip(np.arange(4001)[:, None] - 2 * np.arange(2500), 0, 2)
    for problem, solutions in ((network, run.history[0].solutions[:4001]), (total, rising)):
        began = time.perf_counter()
        counts = jaxlo.analysis.hops(problem, solutions)
        row(
            f"{problem.name}, {len(counts):,} improvements",
            counts.mean(),
            time.perf_counter() - began,
        )


def routing(options: Namespace) -> None:
    """LFL after one run of `auto` for 60 s on each network, one network on each core."""
    header("Network", "LFL", "Feasible", "Evaluations", "Its .lfl file")
    with ThreadPoolExecutor(cores()) as threads:
        for cells in threads.map(_route, sorted(options.shared.glob("instances/routing/*.net"))):
            row(*cells)


def _route(path: Path) -> tuple[object, ...]:
    def command(*arguments: object) -> Any:
        call = [sys.executable, "-m", "jaxlo", *map(str, arguments), "--json"]
        return json.loads(subprocess.run(call, capture_output=True, check=True).stdout)

    run = command("solve", path, "--time-limit", 60)["runs"][0]
    given = command("evaluate", path, path.with_suffix(".lfl"))["solutions"][0]["value"]
    return (
        path.stem,
        f"{run['best_value']:g}",
        run["feasible"],
        f"{run['evaluations']:,}",
        f"{given:g}",
    )


def _pin() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def _both_modes(algorithm: str, spec: str, budget: int) -> tuple[object, ...]:
    threads, lanes = (
        jaxlo.solve(
            jaxlo.load(spec), algorithm, runs=64, max_evaluations=budget, mode=mode, progress=False
        )
        for mode in ("threads", "batched")
    )
    if not np.array_equal(threads.best_solution, lanes.best_solution):
        raise SystemExit(f"{algorithm}: the modes disagree")
    seconds = threads.search_seconds, lanes.search_seconds
    return algorithm, spec, f"{budget:,}", *seconds, seconds[1] / seconds[0], lanes.compile_seconds


def _nanoseconds(problem: Problem, algorithm: str, budget: int) -> float:
    results = (
        jaxlo.solve(problem, algorithm, seed=seed, max_evaluations=budget, progress=False)
        for seed in range(5)
    )
    return statistics.median(1e9 * r.search_seconds / int(r.evaluations[0]) for r in results)
