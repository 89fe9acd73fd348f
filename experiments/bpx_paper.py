"""Laertius and Tinós: Tables 1 to 12.

The rates are those of the first 1000 generations, so the quick scale ends there.
"""

import numpy as np
from study import Entry, Study, main

from jaxlo.analysis import Sweep, Table, wilcoxon

MEASURES = ("value", "better_than_parents", "better_than_best")
ON_NK = ("bpx", "uniform", "two-point", "px")
ON_OTHERS = ("bpx", "uniform", "two-point", "bpx+uniform", "bpx+two-point")


def nk(study: Study) -> None:
    """Tables 1 to 6."""
    sizes = study.pick({"n": 20, "k": 2}, *[{"n": [100, 300, 500], "k": [1, 2, 3, 5, 10]}] * 2)
    algorithms = _algorithms(ON_NK, max_generations=study.pick(20, 1000, 20_000))
    kinds = study.options.only or study.pick(["adjacent"], *[["adjacent", "random"]] * 2)
    for kind in kinds:
        entry = {"spec": f"nk:neighbours={kind}", "label": kind, "parameters": sizes}
        found = _sweep(study, kind, algorithms, entry | {"instances": study.runs(20, 50)})
        _tables(study, found, (1, 3, 5) if kind == "adjacent" else (2, 4, 6))


def knapsack(study: Study) -> None:
    """Tables 7 to 9, with the penalty as it is printed."""
    entry = {"spec": "knapsack:n=100,penalty=product", "label": "knapsack"}
    for climb in study.pick(["none"], *[["optimum", "none"]] * 2):
        algorithms = _algorithms(ON_OTHERS, local_search=climb, **_large_population(study))
        found = _sweep(
            study, f"knapsack-{climb}", algorithms, entry | {"instances": study.runs(20, 50)}
        )
        _tables(study, found, (7, 8, 9), "-without-lsfi" if climb == "none" else "-with-lsfi")


def trap(study: Study) -> None:
    """Tables 10 to 12."""
    algorithms = _algorithms(ON_OTHERS, local_search="none", **_large_population(study))
    entry = {"spec": "unitation-trap:n=50,a=0.8,z=48", "label": "trap", "runs": study.runs(20, 50)}
    _tables(study, _sweep(study, "trap", algorithms, entry), (10, 11, 12))


def _large_population(study: Study) -> Entry:
    return {"population_size": 200, "max_generations": study.pick(20, 1000, 20_000)}


def _algorithms(crossovers: tuple[str, ...], **settings: object) -> list[Entry]:
    return [
        {"name": "ga", "label": c, "settings": {"crossover": c, **settings}} for c in crossovers
    ]


def _sweep(study: Study, name: str, algorithms: list[Entry], problem: Entry) -> Sweep:
    return study.sweep(name, algorithms, [problem], max_evaluations=10**12, stop_at_optimum=False)


def _tables(study: Study, found: Sweep, numbers: tuple[int, ...], suffix: str = "") -> None:
    """As in the paper: + where BPX is better, - where it is worse, and s where p < 0.05."""

    def entry(problem: str, algorithm: str, measure: str) -> str:
        values = found.cell(problem, algorithm).values(measure)
        spread, digits = values.std(ddof=min(1, len(values) - 1)), 4 if measure == "value" else 5
        text = f"{values.mean():.{digits}f} ± {spread:.{digits}f}"
        if algorithm == "bpx" or "bpx" not in found.algorithms:
            return text
        theirs = found.cell(problem, "bpx").values(measure)
        sign = "=+-"[int(np.sign(theirs.mean() - values.mean()))]
        return f"{text} ({'s' * (wilcoxon(values, theirs) < 0.05)}{sign})"

    for number, measure in zip(numbers, MEASURES, strict=True):
        rows = [(p, *(entry(p, a, measure) for a in found.algorithms)) for p in found.problems]
        study.table(f"table-{number}{suffix}", Table.of_rows(("problem", *found.algorithms), rows))


PARTS = {"nk": nk, "knapsack": knapsack, "trap": trap}

if __name__ == "__main__":
    main(__doc__, PARTS)
