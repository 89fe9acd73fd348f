"""What the three recipes share: their command line, and where their tables and figures go."""

import argparse
import dataclasses
import logging
import platform
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import summaries

import jaxlo
from jaxlo import InputError
from jaxlo.analysis import Sweep, Table, sweep

T = TypeVar("T")
Entry = dict[str, Any]  # a table of a sweep's plan

_SCALES = ("tiny", "quick", "full")


@dataclasses.dataclass(frozen=True)
class Study:
    options: argparse.Namespace
    command: str  # that makes this part again
    began: float = dataclasses.field(default_factory=time.monotonic)

    def pick(self, tiny: T, quick: T, full: T) -> T:
        return (tiny, quick, full)[_SCALES.index(self.options.scale)]

    def runs(self, quick: int, full: int) -> int:
        return self.options.runs or self.pick(2, quick, full)

    def sweep(
        self, name: str, algorithms: list[Entry], problems: list[Entry], **limits: Any
    ) -> Sweep:
        """The tiny scale keeps the first problem and the first two entries of algorithms."""
        options = self.options
        problems = _chosen("--only", options.only, problems)
        problems = [_at_sizes(entry, options.sizes) for entry in problems]
        algorithms = _chosen("--algorithms", options.algorithms, algorithms)
        if options.scale == "tiny":
            algorithms, problems = algorithms[:2], problems[:1]
        given = {"max_evaluations": options.max_evaluations, "time_limit": options.seconds}
        limits |= {key: value for key, value in given.items() if value is not None}
        plan = {"algorithms": algorithms, "problems": problems, **limits}
        found = sweep(plan, self._folder / name, scheduler=options.scheduler)
        if failed := [cell for cell in found.cells if cell.error]:
            raise SystemExit(f"{failed[0].algorithm} on {failed[0].problem}: {failed[0].error}")
        return found

    def table(self, name: str, table: Table) -> None:
        print(f"\n{name}\n\n{table}", flush=True)
        for file, text in table.files(name).items():
            (self._folder / file).write_text(text, encoding="utf-8")

    def keep(self, name: str, cells: list[Entry]) -> None:
        """Write a summary. Its name has the scale, unless that is the quick one."""
        options, versions = self.options, {"python": platform.python_version()}
        versions |= {module.__name__: module.__version__ for module in (jaxlo, jax, np)}
        making = {"command": self.command, "seconds": round(time.monotonic() - self.began)}
        name += f"-{options.scale}" * (options.scale != "quick")
        folder = summaries.FOLDER if options.keep else options.out / "summaries"
        summaries.merge(folder, name, cells, making | {"versions": versions})

    def keep_evaluations(self, name: str, found: Sweep) -> None:
        cells = []
        for cell in found.cells:
            times, sized = cell.values(), cell.result.about.get("bisection", {})
            others = {"solved": np.isfinite(times).sum()}
            others |= (
                {"population": sized["population_size"]} if sized.get("population_size") else {}
            )
            cells.append(described(cell, evaluations=summaries.figures(times, **others)))
        self.keep(name, cells)

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self._folder / f"{name}.png", dpi=110)
        print(f"\n{name} is in {self._folder}")

    @property
    def _folder(self) -> Path:
        return self.options.out / self.options.scale


def described(cell: Any, **measures: Any) -> Entry:
    """A sweep's cell as a line of a summary."""
    about = cell.result.about
    place = {"problem": cell.family, "genes": cell.size, "algorithm": cell.algorithm}
    limits = {
        "runs": len(cell.result.stop),
        "seed": about["seed"],
        "budget": about["max_evaluations"],
    }
    return place | limits | measures


def _command(part: str, options: argparse.Namespace, parser: argparse.ArgumentParser) -> str:
    """With names in place of the user's own paths."""
    words = [part]
    for name in ("scale", "runs", "max_evaluations", "sizes", "seconds", "only", "algorithms"):
        if (value := getattr(options, name)) != parser.get_default(name):
            shown = value if isinstance(value, list) else [value]
            words += [
                f"--{name.replace('_', '-')}",
                *(f"{v:g}" if isinstance(v, float) else str(v) for v in shown),
            ]
    for name in ("instances", "peer"):
        words += [f"--{name}", name.upper()] * (getattr(options, name) != parser.get_default(name))
    return f"{Path(sys.argv[0]).name} {shlex.join(words)}"


def _chosen(flag: str, wanted: list[str] | None, entries: list[Entry]) -> list[Entry]:
    labels = [entry.get("label") or entry["name"] for entry in entries]
    kept = [e for e, label in zip(entries, labels, strict=True) if label in (wanted or labels)]
    if wanted and not kept:
        raise InputError(f"{flag} leaves nothing; choose from {', '.join(dict.fromkeys(labels))}")
    return kept


def _at_sizes(entry: Entry, sizes: list[int] | None) -> Entry:
    if not sizes or "n" not in entry.get("parameters", ()):
        return entry
    return entry | {"parameters": entry["parameters"] | {"n": sizes}}


def main(
    about: str | None,
    parts: dict[str, Callable[[Study], None]],
    arguments: Sequence[str] | None = None,
) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--out", type=Path, required=True, help="a second call goes on from here")
    parser.add_argument("--scale", choices=_SCALES, default="quick", help="full is the paper's")
    parser.add_argument("--runs", type=int, help="in place of the scale's")
    parser.add_argument("--max-evaluations", type=float, help="in place of the scale's")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N", help="in place of the scale's")
    parser.add_argument("--seconds", type=float, help="a time limit for each cell")
    parser.add_argument("--only", nargs="+", metavar="LABEL", help="keep these problems")
    parser.add_argument("--algorithms", nargs="+", metavar="LABEL", help="keep these algorithms")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    default = Path(__file__).parents[2] / "shared/instances"
    parser.add_argument("--instances", type=Path, default=default, help="the paper's own files")
    parser.add_argument("--peer", type=Path, help="the program BinaryGOMEA, for lt-gomea")
    parser.add_argument("--keep", action="store_true", help="update the project's summaries")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxlo").setLevel(logging.INFO)
    try:
        for part in options.parts or parts:
            parts[part](Study(options, _command(part, options, parser)))
    except InputError as error:
        parser.error(str(error))
