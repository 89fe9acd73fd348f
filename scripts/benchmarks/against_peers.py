"""jaxlo beside the C++ programs. A ratio is their wall time over ours, compilation left out."""

import importlib.util
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import jaxlo
from benchmarks import peers
from benchmarks.cases import Case, halved, header, largest, reference_suite, row
from benchmarks.peers import Timing
from jaxlo.algorithms import Algorithm, preset
from jaxlo.engine.memory import cores
from jaxlo.problems import Problem

_FLIP_TRIES = 10**7
_REPEATS = 7


class Ours(NamedTuple):
    seconds: float
    compile_seconds: float
    evaluations: float  # the median
    gigabytes: float  # this process's peak


def suite(options: Namespace) -> None:
    """The reference suite against BinaryGOMEA; also the ratios of the whole command."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, JAXLO_CACHE=cache):
        _compare(options, reference_suite(options.shared), options.runs or 31, commands=True)


def small(options: Namespace) -> None:
    """The same kinds at about half the size, on the instances that come with BinaryGOMEA."""
    if not options.peer:
        raise SystemExit("The part small needs --peer, with its folder problem_data beside it.")
    _compare(options, halved(options.peer.parent / "problem_data"), options.runs or 31)


def large(options: Namespace) -> None:
    """The GOMEA paper's largest sizes against BinaryGOMEA, with the peak memory of all runs."""
    _compare(options, largest(options.shared), options.runs or 2, apart=True)


def library(options: Namespace) -> None:
    """The gomea library in each of its settings, against jaxlo with the same knowledge."""
    runs = options.runs or 8
    trap = Case("trap:n=640", 640, options.shared)
    torus = Case("instances/maxcut/torus-400.txt", 2360, options.shared)
    blocks = [range(start, start + 5) for start in range(0, 640, 5)]
    header("Problem", "Knowledge", "gomea, s", "Solved", "jaxlo, s", "Compile, s", "Ratio")
    for case in (trap, torus):
        problem = case.load()
        settings = {
            "black box": (_as_black_box(case), preset("gomea-p3mi")),
            "gray box, learned tree": (problem, preset("gomea-p3mi")),
            "gray box, fixed tree": (problem, preset("gomea-p3mi", linkage="graph")),
        }
        if case is trap:
            settings["gray box, blocks"] = (problem, preset("gomea-p3mi", linkage=blocks))
        for setting, (known, algorithm) in settings.items():
            arguments = (case.path, problem.size, case.target, setting, runs, options.peer_seconds)
            theirs = _peer(options, peers.gomea_library if _installed("gomea") else None, arguments)
            ours = _solve(known, algorithm, case.target, runs)
            row(case.name, setting, *_beside(theirs, ours, runs))


def flips(options: Namespace) -> None:
    """Millions of flips tried a second on one core: medians of 7, taken in turns."""
    header("Graph", "dwave-samplers", "ils", "Ratio")
    for name in ("G11", "G55"):
        path, theirs, ours = options.shared / f"instances/maxcut/{name}.txt", [], []
        for seed in range(_REPEATS):
            if _installed("dwave"):
                theirs.append(peers.annealer_tries_per_second(path, _FLIP_TRIES))
            result = jaxlo.solve(
                jaxlo.load(path), "ils", seed=seed, max_evaluations=_FLIP_TRIES, progress=False
            )
            ours.append(_FLIP_TRIES / result.search_seconds)
        their_rate, our_rate = statistics.median(theirs or [float("nan")]), statistics.median(ours)
        row(name, their_rate / 1e6, our_rate / 1e6, our_rate / their_rate)


def _compare(
    options: Namespace, cases: list[Case], runs: int, apart: bool = False, commands: bool = False
) -> None:
    if not options.peer:
        print("No --peer was given, so only jaxlo is timed.\n")
    columns = [
        "Algorithm",
        "Problem",
        "C++, s",
        "Solved",
        "jaxlo, s",
        "Compile, s",
        "Ratio",
        "Evaluations",
    ]
    header(*columns, *["GB"] * apart, *["Command, empty cache", "Full cache"] * commands)
    for algorithm in options.algorithms or ("gomea-ims", "cgomea-p3", "gomea-p3mi"):
        ratios, wholes = [], []
        for case in cases:
            arguments = (
                options.peer,
                algorithm,
                case.source,
                case.path,
                case.load().size,
                case.target,
                runs,
                options.peer_seconds,
            )
            theirs = _peer(options, peers.binary_gomea if options.peer else None, arguments)
            budget = None
            if theirs and theirs.solved < runs:
                budget, theirs = _equal_work(theirs, runs)
            whole = [_command(case, algorithm, runs) for _ in range(2 * commands * bool(theirs))]
            wholes.append([theirs.seconds / seconds for seconds in whole])
            if apart:  # in a process of its own, whose peak memory is this case's
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    ours = process.submit(_solve_case, case, algorithm, runs, budget).result()
            else:
                ours = _solve_case(case, algorithm, runs, budget)
            ratios += [theirs.seconds / ours.seconds] if theirs else []
            row(
                algorithm,
                case.name,
                *_beside(theirs, ours, runs),
                ours.evaluations,
                *[ours.gigabytes] * apart,
                *wholes[-1],
            )
        if ratios:
            summary = f"**{statistics.geometric_mean(ratios):.1f}**, worst {min(ratios):.1f}"
            means = map(statistics.geometric_mean, zip(*wholes, strict=True))
            row(algorithm, "geometric mean", "", "", "", "", summary, *[""] * (1 + apart), *means)


def _command(case: Case, algorithm: str, runs: int) -> float:
    """Seconds for the whole process."""
    flags = [f"--algorithm={algorithm}", f"--runs={runs}", f"--target={case.target}"]
    began = time.perf_counter()
    command = [sys.executable, "-m", "jaxlo", "solve", case.path or case.source, *flags]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def _equal_work(theirs: Timing, runs: int) -> tuple[int, Timing]:
    """Where the peer ran out of time: the evaluations that its runs made, and the time for them."""
    evaluations, seconds = (statistics.mean(column) for column in zip(*theirs.reached, strict=True))
    return round(evaluations), theirs._replace(seconds=seconds * runs / min(runs, cores()))


def _solve_case(case: Case, algorithm: str, runs: int, budget: int | None) -> Ours:
    return _solve(case.load(), preset(algorithm), case.target, runs, budget)


def _solve(
    problem: Problem, algorithm: Algorithm, target: float, runs: int, budget: int | None = None
) -> Ours:
    """The same runs up to 5 times, as long as that takes under 3 s, and the median time."""
    results: list[jaxlo.Result] = []
    while len(results) < 5 and sum(result.search_seconds for result in results) < 3:
        results.append(
            jaxlo.solve(
                problem, algorithm, runs=runs, target=target, max_evaluations=budget, progress=False
            )
        )
    result, seconds = results[0], statistics.median(result.search_seconds for result in results)
    if not set(result.stop) <= {"target", "evaluations"}:
        raise SystemExit(f"{problem.name}: a run stopped for {set(result.stop)}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return Ours(
        seconds,
        result.compile_seconds,
        float(statistics.median(result.evaluations)),
        peak / 1e9,
    )


def _beside(theirs: Timing | None, ours: Ours, runs: int) -> tuple[object, ...]:
    if theirs is None:
        return "", "", ours.seconds, ours.compile_seconds, ""
    ratio = f"{theirs.seconds / ours.seconds:.1f}"
    return theirs.seconds, f"{theirs.solved}/{runs}", ours.seconds, ours.compile_seconds, ratio


def _peer(
    options: Namespace, run: Callable[..., Timing] | None, arguments: tuple[Any, ...]
) -> Timing | None:
    """The peer's time, from --peer-times if it is there; None if the peer is not at hand."""
    file, key = options.peer_times, " ".join(map(str, arguments))
    known = json.loads(file.read_text()) if file and file.exists() else {}
    if key not in known and run is not None:
        known[key] = run(*arguments)
        if file:
            file.write_text(json.dumps(known, indent=1))
    return Timing(*known[key]) if key in known else None


def _installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def _as_black_box(case: Case) -> Problem:
    """The same function as a user would write it, with no structure for jaxlo to see."""
    problem = case.load()

    def trap(x: jax.Array) -> jax.Array:
        ones = x.reshape(-1, 5).sum(axis=1)
        return jnp.where(ones == 5, 5, 4 - ones).sum()

    if case.path is None:
        return jaxlo.problems.from_function(trap, problem.size)
    edges = [list(map(int, line.split())) for line in case.path.read_text().splitlines()[1:]]
    first, second, weights = jnp.array(edges).T
    return jaxlo.problems.from_function(
        lambda x: (weights * (x[first - 1] != x[second - 1])).sum(), problem.size
    )
