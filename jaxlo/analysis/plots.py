"""Figures. Each function returns a matplotlib Figure; most can also draw into given axes."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlo import linkage
from jaxlo.analysis.statistics import check_result, median_interval, run_times
from jaxlo.core import rng
from jaxlo.core.errors import InputError
from jaxlo.storage.result import Result

Results = Result | Mapping[str, Result]  # several, by their names in the legend

_PANEL = (4.4, 3.4)  # inches
_POINTS = 400
_MARKERS = "osDPX*ph"  # no triangles: those mark censored medians
_LINES = ("-", "--", ":", "-.")
_MOST_LABELS_INSIDE = 6
_MOST_DRAWN_GENES = 4096


def plot_convergence(results: Results, axes: Any = None) -> Any:
    """The best value so far: the median of the runs, with bands for 25 to 75% and 5 to 95%.

    A run that has ended keeps its last value. An infeasible or NaN value is infinitely bad.
    """
    named = _named(results)
    axes = axes or _new_axes(named)
    for number, (label, result) in enumerate(named.items()):
        grid = np.unique(np.geomspace(1, result.evaluations.max(), _POINTS).round())
        values = [_best_so_far(result, run, grid) for run in range(len(result.stop))]
        (line,) = axes.step(grid, np.median(values, axis=0), where="post", **_style(number, label))
        for share, alpha in ((0.05, 0.12), (0.25, 0.25)):
            low, high = np.quantile(values, [share, 1 - share], axis=0, method="nearest")
            band = {"color": line.get_color(), "alpha": alpha, "linewidth": 0}
            axes.fill_between(grid, low, high, step="post", **band)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    return _finished(axes, xlabel="Evaluations", ylabel="Best value", xscale="log")


def plot_run_times(results: Results, axes: Any = None) -> Any:
    """The share of all runs that are solved within a number of evaluations."""
    named = _named(results)
    axes = axes or _new_axes(named)
    first = min(np.minimum(run_times(r), r.evaluations).min() for r in named.values())
    for number, (label, result) in enumerate(named.items()):
        times = np.sort(run_times(result))
        solved = times[np.isfinite(times)]
        shares = np.arange(len(solved) + 1) / len(times)
        steps = [first / 1.5, *solved, result.evaluations.max()], [*shares, shares[-1]]
        axes.step(*steps, where="post", **_style(number, f"{label} ({len(solved)}/{len(times)})"))
    # Whole decades, since the labels of a shorter range run into each other.
    last = max(result.evaluations.max() for result in named.values())
    decades = (
        10.0 ** math.floor(math.log10(first / 1.5)),
        10.0 ** math.ceil(math.log10(last * 1.05)),
    )
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    return _finished(
        axes,
        xlabel="Evaluations",
        ylabel="Share solved",
        xscale="log",
        xlim=decades,
        ylim=(-0.02, 1.02),
    )


def plot_scalability(results: Mapping[str, Mapping[int, Result]], axes: Any = None) -> Any:
    """Median evaluations to the optimum by size, with 95% intervals, for each algorithm.

    An open triangle stands for a censored median, at the evaluations that the runs had used.
    """
    curves = results.values() if isinstance(results, Mapping) else ()
    if not curves or not all(isinstance(by_size, Mapping) and by_size for by_size in curves):
        raise InputError("expected a dict, by name, of dicts of Results by size")
    axes = axes or _new_axes(results)
    for number, (label, by_size) in enumerate(results.items()):
        sizes = np.array(sorted(by_size))
        medians, lows, highs = np.array([median_interval(run_times(by_size[n])) for n in sizes]).T
        marker = _MARKERS[number % len(_MARKERS)]
        (line,) = axes.plot(sizes, medians, marker=marker, markersize=4, **_style(number, label))
        known, colour = np.isfinite(lows) & np.isfinite(highs), line.get_color()
        axes.vlines(sizes[known], lows[known], highs[known], colour, linewidth=1)
        for size in sizes[np.isinf(medians)]:
            used = np.median(by_size[size].evaluations)
            axes.plot(size, used, "^", color=colour, markerfacecolor="none")
    figure = _finished(axes, xlabel="Genes", ylabel="Evaluations", xscale="log", yscale="log")
    ticks = sorted({size for by_size in results.values() for size in by_size})
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.set_xticks([], minor=True)
    return figure


def plot_linkage(solutions: ArrayLike) -> Any:
    """The NMI of the genes of solutions [count, n], in the order of their linkage tree."""
    array = np.asarray(solutions)
    if array.ndim != 2 or len(array) < 2:
        raise InputError(f"expected two or more solutions, not the shape {array.shape}")
    check_genes(array.shape[1])
    if array.dtype.kind not in "biu" or array.min() < 0 or array.max() > 255:
        raise InputError("genes must be whole numbers from 0 to 255")
    size, alphabet = array.shape[1], max(2, int(array.max()) + 1)
    with jax.enable_x64(True):
        similarity = linkage.mutual_information(array.astype(np.uint8), alphabet, normalised=True)  # type: ignore[arg-type]
        tree = jax.tree.map(np.asarray, linkage.linkage_tree(similarity, rng.as_key(0)))  # type: ignore[arg-type]
    figure = _new_figure(6, 6.6)
    above, below = figure.subplots(2, 1, height_ratios=(1, 4))
    order, branches = _dendrogram(tree)
    above.plot(*branches.reshape(-1, 2).T, "k", linewidth=0.6)
    above.set(xlim=(-0.5, size - 0.5), ylim=(1, -0.05), xticks=[], ylabel="NMI")
    matrix = np.where(np.eye(size, dtype=bool), np.nan, np.asarray(similarity) / linkage.ONE)
    image = below.imshow(
        matrix[np.ix_(order, order)], vmin=0, aspect="auto", interpolation="nearest"
    )
    ticks = range(0, size, math.ceil(size / 40))
    below.set_xticks(ticks, [order[t] for t in ticks], rotation=90, fontsize=7)
    below.set_yticks(ticks, [order[t] for t in ticks], fontsize=7)
    below.set(xlabel="Gene", ylabel="Gene")
    figure.colorbar(image, ax=below, label="Normalised mutual information")
    return figure


def plot_hops(hops: ArrayLike, title: str = "") -> Any:
    """The hops of each improvement of one run, and their histogram."""
    counts, figure = np.asarray(hops), _new_figure(9, 3.6)
    course, spread = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    dots = {"markersize": 3 if len(counts) > 200 else 7}
    course.plot(np.arange(1, len(counts) + 1), counts, ".", **dots)
    course.set(xlabel="Improvement", ylabel="Hops to the first solution", title=_plain(title))
    spread.barh(*np.unique(counts, return_counts=True), height=0.9)
    spread.set(xlabel="Improvements", ylim=(0, max(counts.max(initial=0), 4) * 1.05 + 0.5))
    for axis in (course.xaxis, course.yaxis, spread.xaxis):
        axis.get_major_locator().set_params(integer=True)
    return figure


def in_panels(plot: Callable[[Any, Any], Any], panels: Mapping[str, Any]) -> Any:
    """One panel for each title, drawn by `plot(data, axes)`."""
    if not panels:
        raise InputError("there is no result to draw")
    columns = min(len(panels), max(3, math.isqrt(len(panels))))
    rows = math.ceil(len(panels) / columns)
    beside = max(map(_legend_width, panels.values()))
    figure = _new_figure(columns * (_PANEL[0] + beside), rows * _PANEL[1])
    for place, (title, data) in enumerate(panels.items(), 1):
        plot(data, figure.add_subplot(rows, columns, place, title=_plain(title)))
    return figure


def check_genes(size: int) -> None:
    if not 2 <= size <= _MOST_DRAWN_GENES:
        raise InputError(f"a linkage matrix shows 2 to {_MOST_DRAWN_GENES} genes, not {size}")


def check_drawable(path: Path) -> None:
    """Refuse before the search what would fail after it."""
    if path.suffix[1:].lower() not in _new_figure(1, 1).canvas.get_supported_filetypes():
        raise InputError(f"{path}: a plot's name must end in .png, .pdf, .svg or the like")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    except RuntimeError as error:  # a format that needs another program, such as TeX
        raise InputError(f"{path}: cannot be drawn: {error}") from error


def _dendrogram(tree: linkage.Tree) -> tuple[np.ndarray, np.ndarray]:
    """The genes from left to right, and each merge's corners and a gap, float64 [n - 1, 5, 2]."""
    size, children, sizes = len(tree.leaf_order), np.asarray(tree.children), np.asarray(tree.sizes)
    places = np.zeros(2 * size - 1)
    for merge, (left, right) in reversed(list(enumerate(children))):
        places[[left, right]] = places[size + merge] + np.array([0, sizes[left]])
    order = np.argsort(places[:size])
    heights = np.append(np.ones(size), np.asarray(tree.similarity) / linkage.ONE)
    branches = np.full((size - 1, 5, 2), np.nan)
    for node, (left, right) in enumerate(children, size):
        places[node] = (places[left] + places[right]) / 2
        corners = places[[left, left, right, right]], heights[[left, node, node, right]]
        branches[node - size, :4] = np.transpose(corners)
    return order, branches


def _named(results: Results) -> Mapping[str, Result]:
    if isinstance(results, Result):
        return {results.about["algorithm"]["name"]: results}
    if not isinstance(results, Mapping) or not results:
        raise InputError("expected a Result, or a dict of them by name")
    for result in results.values():
        check_result(result)
    return results


def _best_so_far(result: Result, run: int, evaluations: np.ndarray) -> np.ndarray:
    """float64, in the shape of `evaluations`."""
    history = result.history[run]
    feasible = True if history.feasible is None else history.feasible
    worst = -np.inf if result.about["problems"][0]["direction"] == "max" else np.inf
    values = np.where(feasible & ~np.isnan(history.values), history.values, worst)
    return values[np.searchsorted(history.evaluations, evaluations, "right") - 1]


def _style(number: int, label: str) -> dict[str, str]:
    """matplotlib has ten colours."""
    return {"label": _plain(label), "linestyle": _LINES[number // 10 % len(_LINES)]}


def _finished(axes: Any, **properties: Any) -> Any:
    axes.set(**properties)
    axes.grid(alpha=0.25)
    count = len(axes.get_legend_handles_labels()[1])
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if count > _MOST_LABELS_INSIDE else {}
    axes.legend(fontsize=8, **beside)
    return axes.figure


def _plain(text: str) -> str:
    """matplotlib reads dollars as mathematics, and hides a label that starts with "_"."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _legend_width(labels: Collection[str]) -> float:
    """The inches that it needs beside the axes."""
    return 1 + 0.07 * max(map(len, labels)) if len(labels) > _MOST_LABELS_INSIDE else 0


def _new_axes(labels: Collection[str]) -> Any:
    return _new_figure(6 + _legend_width(labels), 4).subplots()


def _new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            'a plot needs matplotlib: pip install ".[plot]" in jaxlo\'s folder'
        ) from None
    return Figure(figsize=(width, height), layout="constrained")
