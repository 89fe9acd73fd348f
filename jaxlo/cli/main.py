"""The commands and their options. Each imports JAX only when it runs, so that --help is instant."""

import contextlib
import gc
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxlo
from jaxlo.cli import experiments, options
from jaxlo.errors import InputError

app = typer.Typer(
    help="Discrete optimisation with linkage learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxlo {jaxlo.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def solve(
    problem: options.Problem,
    algorithm: Annotated[str, typer.Option(metavar="NAME", help="See jaxlo list.")] = "auto",
    settings: options.Settings = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Independent runs.")] = 1,
    seed: options.Seed = 0,
    max_evaluations: options.Budget = None,
    time_limit: options.Seconds = None,
    target: options.Target = None,
    maximize: options.Maximize = None,
    file_format: options.Format = None,
    capacity: options.Capacity = None,
    size: options.Size = None,
    alphabet: options.Alphabet = None,
    host: options.Host = False,
    batch: options.Batch = False,
    initial: Annotated[
        str | None,
        typer.Option(metavar="gradient", help="Start from the optimum of the relaxation."),
    ] = None,
    mode: Annotated[
        str, typer.Option(metavar="auto|batched|threads", help="How runs share the hardware.")
    ] = "auto",
    as_json: options.Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the result and checkpoints.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the work in --out, or with wider limits.")
    ] = False,
    checkpoint_seconds: Annotated[
        float, typer.Option(metavar="SECONDS", help="How often to save.")
    ] = 30,
    trust_function: Annotated[
        bool,
        typer.Option("--trust-function", help="Resume although the function's code has changed."),
    ] = False,
) -> None:
    """Optimise a problem. Ctrl-C prints what has been found."""
    from jaxlo.cli import output

    instance = _load(
        problem, file_format, capacity, maximize, size, alphabet=alphabet, host=host, batch=batch
    )
    algorithm, chosen = _choose(algorithm, settings)
    shown = output.result_json if as_json else output.result_summary
    try:
        result = _search(
            instance,
            chosen,
            max_evaluations,
            target,
            runs=runs,
            seed=seed,
            time_limit=time_limit,
            initial=initial,
            mode=mode,
            out=out,
            resume=resume,
            checkpoint_seconds=checkpoint_seconds,
            trust_function=trust_function,
        )
    except BaseException as error:
        if found := getattr(error, "jaxlo_result", None):
            print(shown(instance, algorithm, found))
            error.__notes__.pop()  # it is advice for Python
        raise
    print(shown(instance, algorithm, result))
    if "interrupted" in result.stop:
        raise typer.Exit(130)


@app.command()
def evaluate(
    problem: options.Problem,
    solution_file: Annotated[
        Path,
        typer.Argument(
            metavar="SOLUTION_FILE",
            help="One solution a line, the output of solve --json, or an .lfl routing.",
        ),
    ],
    file_format: options.Format = None,
    capacity: options.Capacity = None,
    size: options.Size = None,
    alphabet: options.Alphabet = None,
    host: options.Host = False,
    batch: options.Batch = False,
    as_json: options.Json = False,
) -> None:
    """Print the value of each solution in a file."""
    from jaxlo.cli import output
    from jaxlo.formats.solutions import values_in

    instance = _load(
        problem, file_format, capacity, None, size, alphabet=alphabet, host=host, batch=batch
    )
    with contextlib.redirect_stdout(sys.stderr):
        values = values_in(solution_file, instance)
    print(output.values_json(instance, values) if as_json else output.values_summary(values))


@app.command()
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
    from jaxlo.analysis.hop_report import HopReport
    from jaxlo.cli import hop_output

    if plot:
        plots.check_drawable(plot)
    instance = _load(
        problem, file_format, capacity, maximize, size, alphabet=alphabet, host=host, batch=batch
    )
    defaults = ["ils-sll", "lt-gomea"] if instance.binary else ["muppets"]
    names = [algorithm] if algorithm else defaults[: 1 if settings else 2]
    for name in names:
        algorithm, chosen = _choose(name, settings)
        result = _search(
            instance,
            chosen,
            max_evaluations,
            target,
            seed=seed,
            time_limit=time_limit,
            record_solutions=True,
        )
        solutions = result.history[0].solutions
        if algorithm.startswith("ils"):
            solutions = jaxlo.analysis.whole_climbs(solutions)
        report = HopReport.of(instance, solutions)
        if name == names[-1] or not report.stuck or result.stop[0] in ("target", "interrupted"):
            break
        print(f"{algorithm} made too little progress, so {names[-1]} runs next.", file=sys.stderr)
    assert algorithm is not None
    if as_json:
        print(hop_output.report_json(instance, algorithm, report))
    else:
        print(hop_output.report_summary(instance, algorithm, result, report))
    if plot:
        plots.save(plots.plot_hops(report.hops, f"{instance.name}, {algorithm}"), plot)
    if "interrupted" in result.stop:
        raise typer.Exit(130)


app.command()(experiments.sweep)
app.command()(experiments.plot)


@app.command("list")
def list_names(as_json: options.Json = False) -> None:
    """List the algorithms with their settings, the problem specs and the file formats."""
    from jaxlo.cli import output

    print(output.catalogue_json() if as_json else output.catalogue())


def _load(
    problem: str,
    file_format: str | None,
    capacity: float | None,
    maximize: bool | None,
    size: int | None,
    **for_function: Any,
) -> Any:
    from jaxlo.formats.script import from_script, is_script

    given = {
        key: value
        for key, value in for_function.items()
        if value is not None and value is not False
    }
    if is_script(problem):
        if file_format is not None or capacity is not None:
            raise InputError("only an instance file has a format or a capacity")
        with contextlib.redirect_stdout(sys.stderr):
            instance = from_script(problem, size, **given)
    elif given or size is not None:
        raise InputError(
            f"--{next(iter(given), 'size')} is for a function, as in model.py:objective"
        )
    else:
        instance = jaxlo.load(problem, file_format, capacity=capacity)
    return instance if maximize is None else instance.toward("max" if maximize else "min")


def _choose(name: str, settings: list[str] | None) -> tuple[str, Any]:
    from jaxlo.algorithms.presets import with_settings
    from jaxlo.formats.specs import parse_assignments

    return with_settings(name, parse_assignments(settings or []))


def _search(
    problem: Any,
    chosen: Any,
    budget: str | None,
    target: str | None,
    **others: Any,
) -> Any:
    from jaxlo.cli import cache
    from jaxlo.formats.specs import parse_value

    most, goal = (None if text is None else parse_value(text) for text in (budget, target))
    cache.keep_compiled_programs()
    with contextlib.redirect_stdout(sys.stderr):  # what a function prints must not spoil --json
        return jaxlo.solve(problem, chosen, max_evaluations=most, target=goal, **others)


def main() -> None:
    # Importing and tracing make many lasting objects, and collecting among them takes a second.
    gc.set_threshold(1_000_000)
    notices, handler = logging.getLogger("jaxlo"), logging.StreamHandler(sys.stderr)
    notices.handlers, notices.propagate = [handler], False
    notices.setLevel(logging.INFO)
    try:
        app(prog_name="jaxlo")
    except InputError as error:
        print(f"jaxlo: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        if not any(note.startswith("jaxlo could not") for note in getattr(error, "__notes__", ())):
            raise
        print(f"{error.__notes__[0]} {error.strerror}.", file=sys.stderr)
        sys.exit(1)
