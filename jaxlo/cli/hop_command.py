"""The command `hops`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxlo
from jaxlo.cli import inputs, options


def hops(
    problem: options.Problem,
    algorithm: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="By default muppets if genes are not binary; else ils-sll and, if that is stuck, "
            "lt-gomea with the same limits.",
        ),
    ] = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    max_evaluations: options.Budget = None,
    time_limit: options.Seconds = None,
    target: options.Target = None,
    maximize: options.Maximize = None,
    file_format: options.Format = None,
    capacity: options.Capacity = None,
    instance: options.Instance = None,
    size: options.Size = None,
    alphabet: options.Alphabet = None,
    host: options.Host = False,
    batch: options.Batch = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also draw the hops, into a PNG, PDF or SVG file."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say whether a problem is step-like, from one run."""
    from jaxlo.analysis import plots
    from jaxlo.cli import hop_output

    if plot:
        plots.check_drawable(plot)
    for_function = {"alphabet": alphabet, "host": host, "batch": batch}
    picked = inputs.one_instance(instance)
    (loaded,) = inputs.load(problem, file_format, capacity, picked, maximize, size, **for_function)
    limits = {"seed": seed, "time_limit": time_limit}
    algorithm, result, report = traced_run(
        loaded, algorithm, settings, max_evaluations, target, **limits
    )
    if as_json:
        print(hop_output.report_json(loaded, algorithm, report))
    else:
        print(hop_output.report_summary(loaded, algorithm, result, report))
    if plot:
        plots.save(plots.plot_hops(report.hops, f"{loaded.name}, {algorithm}"), plot)
    if "interrupted" in result.stop:
        raise typer.Exit(130)


def traced_run(
    problem: Any,
    algorithm: str | None,
    settings: list[str] | None,
    budget: str | None,
    target: str | None,
    **others: Any,
) -> tuple[str, Any, Any]:
    """The name, Result and HopReport of one run: the first that is not stuck, or the last."""
    from jaxlo.analysis.hop_report import HopReport

    defaults = ["ils-sll", "lt-gomea"] if problem.binary else ["muppets"]
    names = [algorithm] if algorithm else defaults[: 1 if settings else 2]
    for name in names:
        shown, chosen = inputs.choose(name, settings)
        result = inputs.search(problem, chosen, budget, target, record_solutions=True, **others)
        solutions = result.history[0].solutions
        if shown.startswith("ils"):
            solutions = jaxlo.analysis.whole_climbs(solutions)
        report = HopReport.of(problem, solutions)
        if name == names[-1] or not report.stuck or result.stop[0] in ("target", "interrupted"):
            break
        print(f"{shown} made too little progress, so {names[-1]} runs next.", file=sys.stderr)
    return shown, result, report
