"""What `jaxlo hops` prints."""

import json

import numpy as np

from jaxlo.analysis.hop_report import HopReport
from jaxlo.cli.output import problem_fields, table
from jaxlo.problems.base import Problem
from jaxlo.storage.result import Result

_BARS, _BAR_WIDTH = 10, 40
_VERDICTS = {
    True: "Step-like: improvements build on long chains of earlier ones, so their order matters.",
    False: "Not step-like: most improvements would have worked from the start, in any order.",
    None: "Undecided: too little progress, or a mean between the two kinds. Try a longer run.",
}


def report_json(problem: Problem, algorithm: str, report: HopReport) -> str:
    return json.dumps(
        {
            "problem": problem_fields(problem),
            "algorithm": {"name": algorithm},
            "hops": report.hops.tolist(),
            "not_applicable": report.not_applicable if len(report.hops) else None,
            "step_like": report.step_like,
        }
    )


def report_summary(problem: Problem, algorithm: str, result: Result, report: HopReport) -> str:
    hops, values, spent = report.hops, result.history[0].values, result.evaluations[0]
    rows = {
        "problem": f"{problem.name}: {problem.size} genes",
        "run": f"{algorithm}, {spent:,} evaluations, from {values[0]} to {values[-1]}",
        "improvements": f"{len(hops):,}",
    }
    if len(hops):
        rows["improvements"] += (
            f", of which {report.not_applicable:.0%} do not improve the first solution"
        )
        rows["hops"] = (
            f"mean {hops.mean():.2f}, most {hops.max()} (usual benchmarks have a mean below 2)"
        )
    return "\n\n".join(filter(None, (table(rows), _histogram(hops), _VERDICTS[report.step_like])))


def _histogram(hops: np.ndarray) -> str:
    if not len(hops):
        return ""
    width = -(-int(hops.max()) // _BARS)
    counts = np.bincount((hops - 1) // width)
    rows = {"hops": "improvements"}
    for bar, count in enumerate(counts):
        label = f"{bar + 1}" if width == 1 else f"{bar * width + 1}-{(bar + 1) * width}"
        rows[label] = f"{'#' * -(-_BAR_WIDTH * count // counts.max())} {count}".lstrip()
    return table(rows)
