"""jaxlo beside itself: the two modes, ten times the size, and start-up."""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxlo
from benchmarks.cases import header, row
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


def startup(options: Namespace) -> None:
    """Seconds from starting the command to its first chunk, with an empty and a filled cache."""
    header("Command", "To the search, s", "Of which compiling, s")
    command = [
        sys.executable,
        "-m",
        "jaxlo",
        "solve",
        "maxcut-torus:n=400",
        "--max-evaluations",
        "1",
        "--json",
    ]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONUNBUFFERED": "1"}
        for name in ("first", "second", "third", "fourth"):
            began = time.perf_counter()
            with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
                assert process.stdout is not None
                seconds = json.loads(process.stdout.readline())["seconds"]
                row(name, time.perf_counter() - began - seconds["search"], seconds["compile"])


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
