"""A table of results, as Markdown, CSV or LaTeX."""

import dataclasses
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxlo.core.errors import InputError
from jaxlo.storage.csv_files import csv_text

_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # after the end of a row, these two would be read as its options
    "*": "{*}",
}
_SYMBOLS = (
    "∞infty ±pm ≤leq ≥geq ×times αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota "  # noqa: RUF001
    "κkappa λlambda μmu νnu ξxi πpi ρrho σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta "  # noqa: RUF001
    "ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega"
)
_LATEX |= {symbol[0]: f"$\\{symbol[1:]}$" for symbol in _SYMBOLS.split()}


@dataclasses.dataclass(frozen=True)
class Table:
    """`columns` is what `pandas.DataFrame` takes. Only CSV has all the digits.

    >>> print(Table({"algorithm": ["p3", "ils"], "median": [31250.5, float("inf")]}))
    | algorithm | median   |
    |-----------|----------|
    | p3        | 31,250.5 |
    | ils       | ∞        |
    """

    columns: dict[str, list[Any]]

    def __post_init__(self) -> None:
        if len(lengths := set(map(len, self.columns.values()))) > 1:
            raise InputError(f"the columns have different lengths: {sorted(lengths)}")

    @classmethod
    def of_rows(cls, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> "Table":
        rows = list(rows)
        if len(set(header)) < len(header) or any(len(row) != len(header) for row in rows):
            raise InputError(f"each row needs one entry for each different name in {header}")
        return cls({name: [row[place] for row in rows] for place, name in enumerate(header)})

    def markdown(self) -> str:
        return self._markdown("utf-8")

    def _markdown(self, encoding: str) -> str:
        escaped = ([re.sub(r"([|\\<])", r"\\\1", text) for text in row] for row in self._texts())
        rows = [[_encodable(text, encoding) for text in row] for row in escaped]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        lines.insert(1, f"|{'|'.join('-' * (width + 2) for width in widths)}|")
        return "\n".join(lines)

    def csv(self) -> str:
        return csv_text(self.columns)

    def latex(self) -> str:
        """A `tabular` that needs no package."""
        escapes = str.maketrans(_LATEX)
        head, *body = (
            " & ".join(text.translate(escapes) for text in row) + r" \\" for row in self._texts()
        )
        sides = "".join(
            "l" if any(isinstance(v, str) for v in c) else "r" for c in self.columns.values()
        )
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}"])

    def files(self, stem: str) -> dict[str, str]:
        """The text of a file in each of the three formats, by its name."""
        texts = {"md": self.markdown() + "\n", "csv": self.csv(), "tex": self.latex() + "\n"}
        return {f"{stem}.{suffix}": text for suffix, text in texts.items()}

    def __str__(self) -> str:
        """In the characters that standard output can show."""
        return self._markdown(getattr(sys.stdout, "encoding", None) or "utf-8")

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def _texts(self) -> list[list[str]]:
        rows = (self.columns, *zip(*self.columns.values(), strict=True))
        return [list(map(_shown, row)) for row in rows]


def _encodable(text: str, encoding: str) -> str:
    if not "∞".encode(encoding, "ignore"):
        text = text.replace("∞", "inf")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _shown(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value != value:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).splitlines())
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value % 1 == 0:
        return f"{round(value):,}"
    # Good values of a large problem differ only in their last digits.
    return f"{value:,.2f}".rstrip("0").rstrip(".") if abs(value) >= 1000 else f"{value:,.5g}"
