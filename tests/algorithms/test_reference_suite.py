"""Is it the paper's algorithm? Evaluations to the optimum, against the authors' own program."""

import csv

import numpy as np
import pytest
from scipy.stats import gmean, mannwhitneyu

import jaxlo
from tests.support import SHARED, shared

pytestmark = pytest.mark.statistical


@pytest.mark.parametrize(
    "name", ["gomea-ims", "cgomea-ims", "gomea-p3", "cgomea-p3", "gomea-p3mi", "lt-gomea"]
)
def test_median_evaluations_match_the_reference(name):
    with shared("reference-suite.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["algorithm"] == name]
    ratios = []
    for row in rows:
        problem = jaxlo.load(row["problem"] if ":" in row["problem"] else SHARED / row["problem"])
        result = jaxlo.solve(
            problem, name, runs=31, target=float(row["target"]), max_evaluations=10**8
        )
        assert set(result.stop) == {"target"}
        ratios.append(np.median(result.evaluations) / float(row["evaluations_median"]))
    print(f"\n| `{name}` |", " | ".join(f"{ratio:.2f}" for ratio in [*ratios, gmean(ratios)]), "|")
    assert len(ratios) == 9
    assert min(ratios) > 0.5 and max(ratios) < 2
    assert 0.7 < gmean(ratios) < 1.3


@pytest.mark.parametrize("name", ["gomea-ims", "cgomea-p3"])
@pytest.mark.parametrize("spec", ["trap:n=160", "hiff:n=128", "maxcut-torus:n=144"])
def test_shuffling_the_genes_changes_nothing(name, spec):
    plain, shuffled = (
        jaxlo.solve(jaxlo.load(text), name, runs=200, max_evaluations=10**8).evaluations
        for text in (spec, f"{spec},shuffle=1")
    )
    assert mannwhitneyu(plain, shuffled).pvalue > 0.002
    assert 0.85 < plain.mean() / shuffled.mean() < 1.15
