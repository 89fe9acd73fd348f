"""`p3` and `dsmga2` beside their authors' programs, which bring their own spin glasses."""

import statistics
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import jaxlo
from benchmarks.cases import header, row
from jaxlo.algorithms import DSMGA2, P3, Algorithm
from jaxlo.engine.memory import cores
from jaxlo.problems import Problem


def originals(options: Namespace) -> None:
    """FastEfficientP3 and DSMGA-II-TwoEdge. Evaluations are medians of the solved runs."""
    if not (options.p3 or options.dsmga2):
        raise SystemExit("pass --p3 or --dsmga2: the folder in which the program was built")
    columns = ("Solved", "Evaluations", "Seconds")
    header(
        "Algorithm",
        "Problem",
        *(f"C++: {c}" for c in columns),
        *columns,
        "Evaluations, ratio",
        "Speed-up",
    )
    compare = partial(_compare, options.runs or 31)
    if folder := options.p3:
        for source, name, size in (
            ("trap:n=320", "DeceptiveTrap", 320),
            ("hiff:n=256", "HIFF", 256),
            (folder / "problem_files/IsingSpinGlass_pm_400_0.txt", "IsingSpinGlass", 400),
        ):
            compare("p3", P3(), jaxlo.load(source), partial(_p3, folder.resolve(), name, size))
    if folder := options.dsmga2:
        glass = folder / "SPIN/400/400_1"
        ground = round(400 * float(glass.read_text().split()[1]))  # as that program reads it
        for problem, code, population in (
            (jaxlo.load("trap:n=400"), 1, 160),
            (jaxlo.load("trap:n=400,step=4"), 3, 200),
            (jaxlo.load(glass).replace(optimum=ground), 5, 200),
        ):
            theirs = partial(_dsmga2, folder.resolve(), code, problem.size, population)
            compare(f"dsmga2, {population}", DSMGA2(population_size=population), problem, theirs)


def _compare(
    runs: int,
    name: str,
    algorithm: Algorithm,
    problem: Problem,
    run: Callable[[int], float | None],
) -> None:
    with ThreadPoolExecutor(cores()) as threads:
        began = time.perf_counter()
        theirs = [count for count in threads.map(run, range(runs)) if count is not None]
        seconds = time.perf_counter() - began
    result = jaxlo.solve(problem, algorithm, runs=runs, max_evaluations=10**9, progress=False)
    ours = result.evaluations_to_best[result.stop == "target"]
    medians = float(statistics.median(theirs)), float(np.median(ours))
    row(
        *(name, problem.name, len(theirs), medians[0], seconds),
        *(len(ours), medians[1], result.search_seconds),
        *(medians[1] / medians[0], seconds / result.search_seconds),
    )


def _p3(folder: Path, problem: str, size: int, seed: int) -> float | None:
    flags = {"problem": problem, "length": size, "seed": seed, "runs": 1, "verbosity": 0}
    command = [folder / "Release/P3", folder / "config/default.cfg", folder / "config/p3.cfg"]
    for flag, value in (flags | {"problem_folder": f"{folder}/problem_files/"}).items():
        command += [f"-{flag}", str(value)]
    with tempfile.TemporaryDirectory() as scratch:
        printed = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True)
    evaluations, _, failures = printed.stdout.split()[-3:]
    return None if int(failures) else float(evaluations)


def _dsmga2(folder: Path, code: int, size: int, population: int, seed: int) -> float | None:
    command = ["./DSMGA2", *map(str, (size, population, code, 200, -1, 1, 0, seed + 1))]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    _, evaluations, _, failures = printed.stdout.split()[-4:]
    return None if int(failures) else float(evaluations)
