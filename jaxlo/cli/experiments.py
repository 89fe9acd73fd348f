"""The commands `sweep` and `plot`."""

import json
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxlo
from jaxlo.cli import hop_command, inputs, options
from jaxlo.core.errors import InputError, check_choice

_KINDS = ("convergence", "scalability", "run-times", "linkage", "hops")
_CLIMBS, _TRIES_PER_MOVE = 500, 3  # for the local optima whose linkage is drawn
_HOP_BUDGET = "1e6"


def sweep(
    plan: Annotated[Path, Argument(metavar="FILE.toml", help="The algorithms and problems.")],
    out: Annotated[Path, Option(metavar="DIR", help="The cells that it holds are not run again.")],
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the cells on this Dask cluster.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run each algorithm on each problem. Exits with 1 if a cell has failed."""
    from jaxlo.analysis.sweeps import caveats
    from jaxlo.cli import output

    try:
        found = jaxlo.analysis.sweep(plan, out, scheduler=scheduler)
    except KeyboardInterrupt:
        print(f"jaxlo: the finished cells are in {out}; the same command goes on.", file=sys.stderr)
        raise typer.Exit(130) from None
    failed = [
        {"problem": c.problem, "algorithm": c.algorithm, "error": c.error.splitlines()[0]}
        for c in found.cells
        if c.error
    ]
    summary = found.summary()
    print(
        json.dumps({"cells": output.rows_json(summary.columns), "failed": failed})
        if as_json
        else summary
    )
    caveats.if_aimless(found.cells)
    for failure in failed:
        print("jaxlo: {algorithm} on {problem} failed: {error}".format(**failure), file=sys.stderr)
    if failed:
        raise typer.Exit(1)


def plot(
    kind: Annotated[str, Argument(metavar="KIND", help=f"One of {', '.join(_KINDS)}.")],
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE...",
            help="A sweep's folder, or folders of solve --out. For linkage and hops, a problem.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="A PNG, PDF or SVG file.")],
    file_format: options.Format = None,
    capacity: options.Capacity = None,
    instance: options.Instance = None,
) -> None:
    """Draw stored results, or a problem's linkage or hops."""
    check_choice("plot", kind, _KINDS)
    from jaxlo.analysis import plots

    plots.check_drawable(out)
    if kind in ("linkage", "hops"):
        if len(sources) > 1:
            raise InputError(f"{kind} takes one problem")
        problem = jaxlo.load(
            sources[0], file_format, capacity=capacity, instance=inputs.one_instance(instance)
        )
        figure = _drawn_problem(kind, problem)
    elif (file_format, capacity, instance) != (None, None, None):
        raise InputError(f"{kind} draws results, so it takes no format, capacity or instance")
    else:
        figure = _as_sweep(list(map(Path, sources))).plot(kind)
    plots.save(figure, out)


def _drawn_problem(kind: str, problem: Any) -> Any:
    from jaxlo.analysis import plots

    if kind == "hops":
        name, _, report = hop_command.traced_run(problem, None, None, _HOP_BUDGET, None)
        return plots.plot_hops(report.hops, f"{problem.name}, {name}")
    plots.check_genes(problem.size)
    budget = _TRIES_PER_MOVE * int((problem.alphabet - 1).sum())
    climbs = inputs.search(problem, "ils", str(budget), None, runs=_CLIMBS)
    return plots.plot_linkage(climbs.best_solution)


def _as_sweep(paths: list[Path]) -> Any:
    """Results of single calls become cells, under their algorithms' names if those differ."""
    from jaxlo.analysis.sweeps import folder
    from jaxlo.analysis.sweeps.report import Cell, Sweep

    if any((path / folder.NAME).exists() for path in paths):
        if len(paths) > 1:
            raise InputError("a sweep is drawn on its own")
        return folder.load_sweep(paths[0])
    results = list(map(jaxlo.load_result, paths))
    problems = _problem_titles(paths, results)
    algorithms = [result.about["algorithm"]["name"] for result in results]
    if len(set(zip(algorithms, problems, strict=True))) < len(results):
        algorithms = list(map(str, paths))
    cells = []
    for result, algorithm, problem in zip(results, algorithms, problems, strict=True):
        family = re.sub(r"\bn=\d+,?", "", problem).rstrip(":,")
        cells.append(Cell("", algorithm, problem, family, result.best_solution.shape[1], result))
    return Sweep(tuple(cells))


def _problem_titles(paths: list[Path], results: list[Any]) -> list[str]:
    """Different problems of one name also get the first folder that holds each."""
    keys = [
        (problems[0]["name"], frozenset(problem["fingerprint"] for problem in problems))
        for problems in (result.about["problems"] for result in results)
    ]
    names = [name for name, _ in set(keys)]
    return [f"{k[0]} in {paths[keys.index(k)]}" if names.count(k[0]) > 1 else k[0] for k in keys]
