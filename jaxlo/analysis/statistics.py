"""Statistics of runs. An unsolved run is censored: it counts, with an infinite run time."""

import itertools
import math
import numbers
from typing import NamedTuple

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError
from jaxlo.storage.result import Result

_MOST_EXACT_ADDITIONS = 6 * 10**8  # enough for any 1,000 pairs


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Friedman(NamedTuple):
    mean_ranks: np.ndarray  # float64 [algorithms]: 1 is the best
    p_value: float  # of the hypothesis that all are alike
    holm: np.ndarray  # float64 [algorithms, algorithms]: each pair's p-value, corrected for all


def run_times(result: Result) -> np.ndarray:
    """float64 [runs]: the evaluations to the target or optimum; infinite if it was not reached."""
    return np.where(_solved(result), result.evaluations_to_best, np.inf)


def expected_running_time(result: Result) -> float:
    """The evaluations for one success, if each unsolved run is followed by a new one."""
    solved = _solved(result)
    spent = np.where(solved, result.evaluations_to_best, result.evaluations).sum(dtype=float)
    return float(spent / solved.sum()) if solved.any() else math.inf


def success_rate(result: Result, confidence: float = 0.95) -> Estimate:
    """The share of solved runs, with its exact (Clopper-Pearson) interval."""
    test = scipy.stats.binomtest(int(_solved(result).sum()), len(result.stop))
    return Estimate(float(test.statistic), *map(float, test.proportion_ci(_share(confidence))))


def median_interval(values: ArrayLike, confidence: float = 0.95) -> Estimate:
    """The median, between two order statistics. With too few values the bounds are infinite.

    >>> median_interval([3, 1, 2, 5, 4, 7, float("inf")])
    Estimate(value=4.0, low=1.0, high=inf)
    """
    ordered = np.sort(_numbers(values, 1))
    rank = int(scipy.stats.binom.ppf((1 - _share(confidence)) / 2, len(ordered), 0.5))
    bounded = [-math.inf, *ordered.tolist(), math.inf]
    return Estimate(float(np.median(ordered)), bounded[rank], bounded[-1 - rank])


def wilcoxon(first: ArrayLike, second: ArrayLike) -> float:
    """The two-sided p-value of the signed-rank test on pairs.

    It is exact for up to 1,000 pairs that differ. Equal pairs are left out, and equal differences
    share their ranks. Two unsolved runs tie. An unsolved run beside a solved one is the largest
    difference of all.
    """
    first, second = _numbers(first, 1), _numbers(second, 1)
    if len(first) != len(second):
        raise InputError(f"the test needs pairs, and got {len(first)} and {len(second)} values")
    differences = np.subtract(first, second, out=np.zeros_like(first), where=first != second)
    differences = differences[differences != 0]
    if not len(differences):
        return 1.0
    ranks = (2 * scipy.stats.rankdata(abs(differences))).astype(np.int64)  # so, whole numbers
    ranks //= np.gcd.reduce(ranks)
    smaller = int(min(ranks[differences > 0].sum(), ranks[differences < 0].sum()))
    if len(ranks) * smaller > _MOST_EXACT_ADDITIONS:
        distance = (ranks.sum() / 2 - smaller) / (np.linalg.norm(ranks) / 2)
        return float(2 * scipy.stats.norm.sf(distance))
    chances = np.zeros(smaller + 1)  # of each sum of the ranks that get a plus
    chances[0] = 1
    for rank in ranks:
        chances[rank:] += chances[:-rank]
        chances /= 2
    return min(1.0, float(2 * chances.sum()))


def friedman(costs: ArrayLike) -> Friedman:
    """Friedman's test and Holm's procedure on [problems, algorithms], where lower is better.

    Both use the usual approximations, which want about ten problems or more.
    """
    ranks = scipy.stats.rankdata(_numbers(costs, 2), axis=1)
    (problems, count), means = ranks.shape, ranks.mean(axis=0)
    middle = (count + 1) / 2
    spread = np.sum((ranks - middle) ** 2)  # this form allows for ties, and for two algorithms
    statistic = (count - 1) * problems**2 * np.sum((means - middle) ** 2) / (spread or 1)
    p_value = float(scipy.stats.chi2.sf(statistic, max(count - 1, 1)))

    rows, columns = np.triu_indices(count, 1)
    distances = abs(means[rows] - means[columns]) / math.sqrt(count * (count + 1) / (6 * problems))
    raw = 2 * scipy.stats.norm.sf(distances)
    order, holm = np.argsort(raw), np.ones((count, count))
    corrected = np.maximum.accumulate(raw[order] * np.arange(len(raw), 0, -1))
    holm[rows[order], columns[order]] = np.minimum(corrected, 1)
    return Friedman(means, p_value, np.minimum(holm, holm.T))


def check_result(result: object) -> None:
    if not hasattr(result, "evaluations_to_best"):
        raise InputError(f"expected a Result, as solve returns it, not {type(result).__name__}")


def _solved(result: Result) -> np.ndarray:
    """bool [runs]. A sweep may let its runs go on past the optimum."""
    check_result(result)
    solved, problems = result.stop == "target", getattr(result, "about", {}).get("problems", ())
    for run, problem in zip(range(len(solved)), itertools.cycle(problems)):
        if problem["optimum"] is not None and result.feasible[run]:
            reaches = np.greater_equal if problem["direction"] == "max" else np.less_equal
            solved[run] |= reaches(result.best_value[run], problem["optimum"])
    return solved


def _numbers(values: ArrayLike, axes: int) -> np.ndarray:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected an array of numbers: {error}") from error
    if array.ndim != axes or not array.size:
        raise InputError(f"expected numbers with {axes} axes, not the shape {array.shape}")
    if np.isnan(array).any():
        raise InputError("NaN has no rank; give an unsolved run the value inf")
    return array


def _share(confidence: float) -> float:
    if not isinstance(confidence, numbers.Real) or not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence!r}")
    return confidence
