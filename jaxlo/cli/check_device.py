"""The command `check-device`."""

import json
from typing import Annotated

import typer

from jaxlo.cli import options


def check_device(
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="By default 64, or 4 without a GPU.")
    ] = None,
    algorithm: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="In place of the usual ones.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check that your GPU gives the CPU's results, and time both. It takes about a minute."""
    from jaxlo.analysis import device_check

    found = device_check.check_device(runs, algorithm)
    columns = found.table.columns
    cases = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    print(json.dumps({"equal": found.equal, **found.machine, "cases": cases}) if as_json else found)
    if not found.equal:
        raise typer.Exit(1)
