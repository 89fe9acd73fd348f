"""The entry point, `solve`, `evaluate` and `list`. Imports of JAX wait, so --help is instant."""

import atexit
import contextlib
import gc
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxlo
from jaxlo.cli import check_device, console, experiments, hop_command, inputs, options
from jaxlo.core.errors import InputError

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
    patience: Annotated[
        str | None,
        typer.Option(metavar="E", help="Stop a run after so many evaluations with no gain."),
    ] = None,
    maximize: options.Maximize = None,
    file_format: options.Format = None,
    capacity: options.Capacity = None,
    instance: Annotated[
        str | None,
        typer.Option(metavar="N|all", help="Of a file with several: one, from 1, or each in turn."),
    ] = None,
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
    from jaxlo.formats.specs import parse_value

    for_function = {"alphabet": alphabet, "host": host, "batch": batch}
    picked = instance if instance == "all" else inputs.one_instance(instance)
    problems = inputs.load(problem, file_format, capacity, picked, maximize, size, **for_function)
    algorithm, chosen = inputs.choose(algorithm, settings)
    with output.Results(algorithm, as_json, are_several=instance == "all") as results:
        for number, one in enumerate(problems, 1):
            try:
                result = inputs.search(
                    one,
                    chosen,
                    max_evaluations,
                    target,
                    patience=None if patience is None else parse_value(patience),
                    runs=runs,
                    seed=seed,
                    time_limit=time_limit,
                    initial=initial,
                    mode=mode,
                    out=out / f"instance-{number}" if out and instance == "all" else out,
                    resume=resume,
                    checkpoint_seconds=checkpoint_seconds,
                    trust_function=trust_function,
                )
            except BaseException as error:
                if found := getattr(error, "jaxlo_result", None):
                    results.show(one, found)
                    error.__notes__.pop()  # it is advice for Python
                raise
            results.show(one, result)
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
    instance: options.Instance = None,
    size: options.Size = None,
    alphabet: options.Alphabet = None,
    host: options.Host = False,
    batch: options.Batch = False,
    as_json: options.Json = False,
) -> None:
    """Print the value of each solution in a file."""
    from jaxlo.cli import output
    from jaxlo.formats.solutions import values_in

    for_function = {"alphabet": alphabet, "host": host, "batch": batch}
    picked = inputs.one_instance(instance)
    (loaded,) = inputs.load(problem, file_format, capacity, picked, None, size, **for_function)
    with contextlib.redirect_stdout(sys.stderr):
        values = values_in(solution_file, loaded)
    print(output.values_json(loaded, values) if as_json else output.values_summary(values))


app.command()(hop_command.hops)
app.command()(experiments.sweep)
app.command()(experiments.plot)
app.command()(check_device.check_device)


@app.command("list")
def list_names(as_json: options.Json = False) -> None:
    """List the algorithms with their settings, the problem specs and the file formats."""
    from jaxlo.cli import output

    print(output.catalogue_json() if as_json else output.catalogue())


def main() -> None:
    # Importing and tracing make many lasting objects, and collecting among them takes a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)  # which spares the last collection
    console.prepare()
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
