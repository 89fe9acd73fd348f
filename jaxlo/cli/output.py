"""What the commands print, for people and as JSON."""

import dataclasses
import json
import math
import textwrap
from collections import Counter
from typing import Any, Self

import numpy as np

from jaxlo.algorithms.presets import PRESETS
from jaxlo.formats.load import READERS
from jaxlo.formats.specs import GENERATORS, usage
from jaxlo.problems.base import Problem
from jaxlo.problems.constraints.report import in_brief
from jaxlo.storage.about import problem_fields
from jaxlo.storage.result import Result
from jaxlo.storage.result_file import plain_label

_LONGEST_SHOWN = 100  # genes


class Results:
    """Prints each result as it comes. As JSON, several make one object at the end."""

    def __init__(self, algorithm: str, as_json: bool, are_several: bool) -> None:
        self.algorithm, self.as_json, self.is_held = algorithm, as_json, as_json and are_several
        self.texts: list[str] = []

    def __enter__(self) -> Self:
        return self

    def show(self, problem: Problem, result: Result) -> None:
        text = (result_json if self.as_json else result_summary)(problem, self.algorithm, result)
        if not self.is_held:
            print("\n" * bool(self.texts) + text, flush=True)
        self.texts.append(text)

    def __exit__(self, *_: object) -> None:
        if self.is_held and self.texts:
            print(f'{{"instances": [{", ".join(self.texts)}]}}')


def result_json(problem: Problem, algorithm: str, result: Result) -> str:
    runs = [
        {
            "run": run,
            "best_value": _number(result.best_value[run]),
            "best_solution": result.best_solution[run].tolist(),
            "feasible": bool(result.feasible[run]),
            "evaluations": int(result.evaluations[run]),
            "evaluations_to_best": int(result.evaluations_to_best[run]),
            "stop": str(result.stop[run]),
        }
        for run in range(len(result.stop))
    ]
    for entry, broken in zip(runs, result.broken, strict=True):
        entry |= {"broken": broken} if broken else {}
    for entry, routes in zip(runs, result.routes or (), strict=False):
        entry["routes"] = routes
    for run, entry in enumerate(runs * bool(result.statistics)):
        entry["statistics"] = {name: _number(all_[run]) for name, all_ in result.statistics.items()}
    labels = {"labels": list(map(plain_label, problem.labels))} if problem.labels else {}
    return json.dumps(
        {
            "problem": problem_fields(problem) | labels,
            "algorithm": {"name": algorithm},
            "seconds": {
                "compile": round(result.compile_seconds, 3),
                "search": round(result.search_seconds, 3),
            },
            "runs": runs,
        }
    )


def result_summary(problem: Problem, algorithm: str, result: Result) -> str:
    best, values, runs = result.best_run, result.best_value, len(result.stop)
    optimum = "" if problem.optimum is None else f", optimum {problem.optimum}"
    value = f"{values[best]}" + ("" if result.feasible[best] else " (infeasible)")
    if runs > 1 and result.feasible[best]:
        valid = values[result.feasible]
        worst = valid.min() if problem.direction == "max" else valid.max()
        value += f" in {np.sum(valid == values[best])} of {runs} runs; "
        value += f"median {np.median(valid):.12g}, worst {worst}"
        value += f"; {runs - len(valid)} infeasible" * (len(valid) < runs)
    stops = ", ".join(
        f"{stop} ({count})" if runs > 1 else stop
        for stop, count in Counter(result.stop.tolist()).most_common()
    )
    spent, to_best = (
        f"{np.median(counts):,.0f}" for counts in (result.evaluations, result.evaluations_to_best)
    )
    rows = {
        "problem": f"{problem.name}: {problem.size} genes, {problem.direction}imise{optimum}",
        "algorithm": f"{algorithm}, mode {result.mode}",
        "best value": value,
        **({"broken": in_brief(result.broken[best])} if result.broken[best] else {}),
        "solution": _genes(problem, result.best_solution[best]),
        "evaluations": f"{spent}, the best after {to_best}" + (" (medians)" if runs > 1 else ""),
        "stopped by": stops,
        "seconds": f"{result.search_seconds:.2f} searching, {result.compile_seconds:.2f} compiling",
    }
    for name, found in result.statistics.items():
        rows[name.replace("_", " ")] = f"{found.mean():.6g}" + " (mean)" * (runs > 1)
    return table(rows)


def values_json(problem: Problem, values: list[tuple[float, bool]]) -> str:
    entries = [{"value": value, "feasible": feasible} for value, feasible in values]
    return json.dumps({"problem": problem_fields(problem), "solutions": entries})


def values_summary(values: list[tuple[float, bool]]) -> str:
    return "\n".join(f"{value}{'' if feasible else ' infeasible'}" for value, feasible in values)


def catalogue() -> str:
    kinds: dict[Any, None] = dict.fromkeys(type(settings) for settings, _ in PRESETS.values())
    settings = {kind.__name__: " ".join(f.name for f in dataclasses.fields(kind)) for kind in kinds}
    sections = {
        "Algorithms": table({name: about for name, (_, about) in PRESETS.items()}),
        "Settings, for --set": table(
            {kind: names for kind, names in settings.items() if names}, wrap=True
        ),
        "Problems (each also takes shuffle=SEED)": "\n".join(map(usage, GENERATORS)),
        "File formats": textwrap.fill(" ".join(READERS), 76, break_on_hyphens=False),
    }
    return "\n\n".join(
        f"{title}\n{textwrap.indent(body, '  ')}" for title, body in sections.items()
    )


def catalogue_json() -> str:
    return json.dumps(
        {"algorithms": list(PRESETS), "problems": list(GENERATORS), "formats": list(READERS)}
    )


def rows_json(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    plain = (
        [_number(np.float64(v)) if isinstance(v, float) else v for v in c] for c in columns.values()
    )
    return [dict(zip(columns, row, strict=True)) for row in zip(*plain, strict=True)]


def _number(value: Any) -> int | float | None:
    """JSON has no NaN and no infinity."""
    return value.item() if math.isfinite(value) else None


def _genes(problem: Problem, solution: np.ndarray) -> str:
    text = ("" if problem.largest_alphabet <= 10 else " ").join(map(str, solution.tolist()))
    if isinstance(problem.labels, tuple):
        pairs = zip(problem.labels[:_LONGEST_SHOWN], solution.tolist(), strict=False)
        text = " ".join(f"{label!r}={value}" for label, value in pairs)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:48]}... (--json has all of it)"


def table(rows: dict[str, str], wrap: bool = False) -> str:
    width = max(map(len, rows)) + 2
    if wrap:
        rows = {
            key: f"\n{'':{width}}".join(textwrap.wrap(text, 76 - width))
            for key, text in rows.items()
        }
    return "\n".join(f"{key:{width}}{text}" for key, text in rows.items())
