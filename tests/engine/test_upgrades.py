"""Work that an earlier release has stored. Never write the files in `stored` again."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxlo
from jaxlo.analysis import load_sweep, sweep
from jaxlo.analysis.sweeps import cell
from tests.support import outcome

STORED = Path(__file__).parent / "stored"
WORK = runpy.run_path(str(STORED / "work.py"))
pytestmark = pytest.mark.xdist_group("storage")


def copied(name, tmp_path):
    return shutil.copytree(STORED / "release-0.1" / name, tmp_path / name)


def resumed(folder, **changes):
    problem, algorithm, options = WORK["SOLVES"][folder.name]
    return jaxlo.solve(problem, algorithm, out=folder, resume=True, **options | changes)


@pytest.mark.parametrize("name", WORK["SOLVES"])
def test_a_result_opens_whole(name):
    folder, (problem, algorithm, _) = STORED / "release-0.1" / name, WORK["SOLVES"][name]
    result = jaxlo.load_result(folder)
    with np.load(folder / "result.npz") as plain:
        for field in ("best_value", "best_solution", "evaluations", "stop"):
            np.testing.assert_array_equal(getattr(result, field), plain[field])
        values = np.concatenate([history.values for history in result.history])
        np.testing.assert_array_equal(values, plain["history.values"])
    np.testing.assert_array_equal(problem.evaluate(result.best_solution), result.best_value)
    assert result.algorithm == jaxlo.algorithms.preset(algorithm)


@pytest.mark.parametrize("name", ["auto", "ils", "cgomea-p3", "traced"])
def test_finished_runs_are_recognised_and_kept(name, tmp_path):
    folder = copied(name, tmp_path)
    before = outcome(jaxlo.load_result(folder))
    assert outcome(resumed(folder)) == before


def test_an_interrupted_host_function_keeps_its_history(tmp_path):
    folder = copied("host-journal", tmp_path)
    before, WORK["Meter"].calls = jaxlo.load_result(folder).history[0], 0
    result = resumed(folder)
    assert (result.evaluations[0], WORK["Meter"].calls) == (600, 600 - 299)
    np.testing.assert_array_equal(result.history[0].values[: len(before.values)], before.values)


def test_no_finished_cell_of_a_sweep_is_run_again(tmp_path, monkeypatch):
    folder = copied("sweep", tmp_path)
    before = [outcome(c.result) for c in load_sweep(folder).cells]
    monkeypatch.setattr(cell, "solve", None)
    for _ in range(2):
        cells = sweep(WORK["PLAN"], folder).cells
        assert [c.error for c in cells] == [None] * 9
        assert [outcome(c.result) for c in cells] == before
