"""Is a problem step-like? The paper's Tables 2 and 5 and its Figure 1, for one run."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxlo.analysis.hop_counts import hops, share_not_applicable
from jaxlo.errors import InputError
from jaxlo.problems.base import Problem

# Usual benchmarks have means up to 1.5 in the paper, and up to about 1.9 here.
_USUAL_MEAN, _STEP_LIKE_MEAN, _ENOUGH_IMPROVEMENTS = 2.25, 3.0, 5


@dataclasses.dataclass(frozen=True, eq=False)
class HopReport:
    hops: np.ndarray  # int64 [improvements]
    not_applicable: float
    covered: float  # the share of the way to the optimum that the run went; 1 if none is known

    @classmethod
    def of(cls, problem: Problem, solutions: np.ndarray) -> "HopReport":
        counts, (first, last) = hops(problem, solutions), problem.evaluate(solutions[[0, -1]])
        way = 0 if problem.optimum is None else problem.optimum - first
        return cls(
            counts, share_not_applicable(problem, solutions), (last - first) / way if way else 1.0
        )

    @property
    def step_like(self) -> bool | None:
        """None where the run does not tell."""
        if len(self.hops) < _ENOUGH_IMPROVEMENTS:
            return None
        if self.hops.mean() >= _STEP_LIKE_MEAN:
            return True
        # A run that is stuck on the first step has few hops too.
        return False if self.hops.mean() <= _USUAL_MEAN and self.covered >= 1 / 3 else None

    @property
    def stuck(self) -> bool:
        return self.step_like is None and (
            len(self.hops) < _ENOUGH_IMPROVEMENTS or self.covered < 1 / 3
        )

    def draw(self, path: Path, title: str) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(9, 3.6), layout="constrained")
        course, spread = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
        course.plot(
            np.arange(1, len(self.hops) + 1),
            self.hops,
            ".",
            markersize=3 if len(self.hops) > 200 else 7,
        )
        course.set(
            xlabel="Improvement",
            ylabel="Hops to the first solution",
            title=title.replace("$", r"\$"),
        )
        spread.barh(*np.unique(self.hops, return_counts=True), height=0.9)
        spread.set(xlabel="Improvements", ylim=(0, max(self.hops.max(initial=0), 4) * 1.05 + 0.5))
        for axis in (course.xaxis, course.yaxis, spread.xaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True))
        try:
            figure.savefig(path, dpi=150)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def check_drawable(path: Path) -> None:
    """Refuse before the search what would fail after it."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise InputError(
            'a plot needs matplotlib: pip install ".[plot]" in jaxlo\'s folder'
        ) from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: a plot's name must end in .png, .pdf, .svg or the like")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
