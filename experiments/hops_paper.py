"""Przewozniczek et al. 2026: Tables 2 and 5, and Figures 1 to 3."""

import bisect
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from study import Study, main

import jaxlo
from jaxlo.analysis import (
    Table,
    hops,
    plot_hops,
    plot_scalability,
    share_not_applicable,
    whole_climbs,
)
from jaxlo.problems import Problem

USUAL = {
    "bim10": ("bimtrap", (400, 800, 1200, 1600)),
    "bimN10": ("bimtrap:noised=true", (400, 800, 1200, 1600)),
    "dec8": ("trap:k=8", (400, 800, 1200, 1600)),
    "mk-bim10": ("mk", (143, 283, 563, 843)),
    "max3sat": ("max3sat", (100, 200, 500, 1000)),
    "isg": ("spin-glass", (484, 625, 784, 1521)),
}
OPTIMISERS = [{"name": "lt-gomea"}, {"name": "lt-gomea-dled"}]
LAST_BIN = 20


def routing(study: Study) -> None:
    """Table 2 and Figure 1, on generated networks in place of the paper's 180."""
    count, budget = study.runs(3, 60), study.pick(2000, 10**6, 10**8)
    problems = [{"spec": f"routing:group={g}", "label": g, "instances": count} for g in "abc"]
    limits = {"max_evaluations": budget, "record_solutions": True}
    rows, histograms = [], Figure(figsize=(6, 4), layout="constrained").subplots()
    for cell in study.sweep("routing", [{"name": "muppets"}], problems, **limits).cells:
        runs = list(_improvements(cell.result))
        counts = [hops(*run) for run in runs]
        shares = np.array([share_not_applicable(*run) for run in runs])
        blocked = shares * [len(found) for found in counts]
        figures = (*_range(blocked), *_range(100 * shares), _once_feasible(runs))
        rows.append((cell.family, len(runs), *figures, np.concatenate(counts).mean()))
        bins = [np.bincount(np.minimum(c, LAST_BIN), minlength=LAST_BIN + 1)[1:] for c in counts]
        histograms.plot(range(1, LAST_BIN + 1), np.median(bins, axis=0), "o-", label=cell.family)
    ranges = (
        f"{kind}, {end}" for kind in ("not applicable", "%") for end in ("min", "max", "median")
    )
    header = ("group", "runs", *ranges, "% once feasible, median", "mean hops")
    study.table("table-2", Table.of_rows(header, rows))
    study.figure("figure-1a", plot_hops(counts[0], f"Group {cell.family}"))
    histograms.set(
        xlabel=f"Hops; the last is {LAST_BIN} or more",
        ylabel="Improvements (median)",
        xticks=range(2, LAST_BIN + 1, 2),
    )
    histograms.legend(title="Group")
    study.figure("figure-1b", histograms.figure)


def table_5(study: Study) -> None:
    problems = [
        {"spec": spec, "label": label, "parameters": {"n": study.pick(40, sizes, sizes)}}
        for label, (spec, sizes) in USUAL.items()
    ]
    limits = {"runs": study.runs(3, 30), "max_evaluations": study.pick(10**4, 10**6, 10**8)}
    found = study.sweep("usual", [{"name": "ils-sll"}], problems, record_solutions=True, **limits)
    rows = []
    for cell in found.cells:
        counts = [
            hops(problem, whole_climbs(steps)) for problem, steps in _improvements(cell.result)
        ]
        pooled, (least, most, median) = np.concatenate(counts), _range([c.max() for c in counts])
        modifications = np.median(list(map(len, counts)))
        rows.append((cell.problem, modifications, pooled.mean(), pooled.std(), median, least, most))
    header = ("problem", "modifications", "mean hops", "deviation", "most, median", "min", "max")
    study.table("table-5", Table.of_rows(header, rows))


def figure_2(study: Study) -> None:
    sizes = study.pick([20], [50, 70, 100], [50, 70, 100, 150, 200, 300])
    problems = [
        {"spec": f"lbp:rest={rest},r={r}", "label": f"{rest}-{r}", "parameters": {"n": sizes}}
        for r in (1, 3)
        for rest in ("off", "half", "alter")
    ]
    problems.append({"spec": "bimtrap", "label": "concatenation", "parameters": {"n": sizes}})
    limits = {"runs": study.runs(5, 30), "max_evaluations": study.pick(10**5, 3 * 10**7, 10**9)}
    found = study.sweep("sizes", OPTIMISERS, problems, **limits)
    study.table("figure-2", found.table())
    curves: dict[str, dict[str, dict[int, jaxlo.Result]]] = {}
    for cell in found.cells:
        curves.setdefault(cell.family, {}).setdefault(cell.algorithm, {})[cell.size] = cell.result
    plain = curves.pop("concatenation", {}) if len(curves) > 1 else {}
    figure = Figure(figsize=(13, 7), layout="constrained")
    for place, (family, own) in enumerate(curves.items(), 1):
        beside = {f"{name}, concatenation": by_size for name, by_size in plain.items()}
        plot_scalability(own | beside, figure.add_subplot(2, 3, place, title=family))
    study.figure("figure-2", figure)


def figure_3(study: Study) -> None:
    reaches, size = study.pick([1], [1, 2, 3, 6, 14], list(range(1, 15))), study.pick(20, 150, 150)
    problems = [{"spec": f"lbp:n={size}", "label": "off", "parameters": {"r": reaches}}]
    limits = {"runs": study.runs(3, 20), "max_evaluations": study.pick(10**5, 10**8, 10**9)}
    found = study.sweep("reaches", OPTIMISERS, problems, **limits)
    study.table("figure-3", found.table())
    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    for name in found.algorithms:
        cells = [cell for cell in found.cells if cell.algorithm == name]
        least, most, median = np.transpose([_range(cell.values()) for cell in cells])
        used = np.array([cell.result.evaluations.max() for cell in cells])
        (line,) = axes.plot(reaches, median, "o-", label=name)
        colour, censored = line.get_color(), np.where(np.isinf(median), used, np.nan)
        axes.plot(reaches, censored, "^", color=colour, markerfacecolor="none")
        axes.fill_between(reaches, least, np.minimum(most, used), color=colour, alpha=0.2)
    axes.set(xlabel="R", ylabel="Evaluations: median and range", yscale="log", xticks=reaches)
    axes.legend()
    study.figure("figure-3", axes.figure)


def _improvements(result: jaxlo.Result) -> Iterator[tuple[Problem, np.ndarray]]:
    """Each run's problem, and its solutions uint8 [improvements + 1, n]."""
    for spec, history in zip(result.table()["problem"], result.history, strict=True):
        yield jaxlo.load(spec), history.solutions


def _once_feasible(runs: list[tuple[Problem, np.ndarray]]) -> float | None:
    """Table 2's percentage, if each run is taken to start at its first feasible routing."""
    shares = []
    for problem, solutions in runs:
        first = bisect.bisect(solutions, False, key=problem.feasible)
        if first < len(solutions) - 1:
            shares.append(100 * share_not_applicable(problem, solutions[first:]))
    return float(np.median(shares)) if shares else None


def _range(values: np.ndarray | list[int]) -> tuple[float, float, float]:
    return float(np.min(values)), float(np.max(values)), float(np.median(values))


PARTS = {"routing": routing, "table-5": table_5, "figure-2": figure_2, "figure-3": figure_3}

if __name__ == "__main__":
    main(__doc__, PARTS)
