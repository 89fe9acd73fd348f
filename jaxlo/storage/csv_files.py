"""Columns of values as CSV that a spreadsheet shows and never runs."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlo.storage.archive import replacing

_FORMULA_MARKS = tuple("=+-@\t\r\n＝＋－＠")  # noqa: RUF001


def csv_text(columns: Mapping[str, Iterable[Any]]) -> str:
    """Text that could start a formula gets an apostrophe. Numbers stay as they are."""
    text = io.StringIO()
    # Quoted, since a spreadsheet that splits at semicolons would find more cells inside a text.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for row in (columns, *zip(*columns.values(), strict=True)):
        writer.writerow(map(_inert, row))
    return text.getvalue()


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    with replacing(path) as file:
        file.write(csv_text(columns).encode(errors="backslashreplace"))


def _inert(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    return (
        f"'{text}"
        if text.startswith(_FORMULA_MARKS) or text.lstrip().startswith(_FORMULA_MARKS)
        else text
    )
