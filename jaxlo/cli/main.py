"""The commands and their options. Each imports JAX only when it runs, so that --help is instant."""

import gc
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxlo
from jaxlo.errors import InputError

app = typer.Typer(
    help="Discrete optimisation with linkage learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Problem = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="An instance file, or a spec such as trap:n=640.")
]
Format = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help="The file's format, if not detected.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxlo {jaxlo.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def solve(
    problem: Problem,
    algorithm: Annotated[str, typer.Option(metavar="NAME", help="See jaxlo list.")] = "auto",
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a setting of the algorithm."),
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", help="Independent runs.")] = 1,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same runs.")] = 0,
    max_evaluations: Annotated[
        str | None, typer.Option(metavar="E", help="For each run, such as 1e6.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="For all runs together; 30 if there is no other limit."
        ),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="VALUE", help="Stop a run at a value this good.")
    ] = None,
    maximize: Annotated[
        bool | None, typer.Option("--maximize/--minimize", help="Override the problem's direction.")
    ] = None,
    file_format: Format = None,
    mode: Annotated[
        str, typer.Option(metavar="auto|batched|threads", help="How runs share the hardware.")
    ] = "auto",
    as_json: Json = False,
) -> None:
    """Optimise a problem. Ctrl-C prints what has been found."""
    from jaxlo.cli import cache, output
    from jaxlo.formats.specs import parse_assignments, parse_value

    chosen = jaxlo.algorithms.preset(algorithm, **parse_assignments(settings or []))
    instance = jaxlo.load(problem, file_format)
    if maximize is not None:
        instance = instance.toward("max" if maximize else "min")
    cache.keep_compiled_programs()
    result = jaxlo.solve(
        instance,
        chosen,
        runs=runs,
        seed=seed,
        max_evaluations=None if max_evaluations is None else parse_value(max_evaluations),
        target=None if target is None else parse_value(target),
        time_limit=time_limit,
        mode=mode,
    )
    print((output.result_json if as_json else output.result_summary)(instance, algorithm, result))
    if "interrupted" in result.stop:
        raise typer.Exit(130)


@app.command()
def evaluate(
    problem: Problem,
    solution_file: Annotated[
        Path,
        typer.Argument(
            metavar="SOLUTION_FILE", help="One solution a line, or the output of solve --json."
        ),
    ],
    file_format: Format = None,
    as_json: Json = False,
) -> None:
    """Print the value of each solution in a file."""
    from jaxlo.cli import output
    from jaxlo.formats.solutions import read_solutions

    instance = jaxlo.load(problem, file_format)
    solutions = read_solutions(solution_file, instance)
    print((output.values_json if as_json else output.values_summary)(instance, solutions))


@app.command("list")
def list_names(as_json: Json = False) -> None:
    """List the algorithms with their settings, the problem specs and the file formats."""
    from jaxlo.cli import output

    print(output.catalogue_json() if as_json else output.catalogue())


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
