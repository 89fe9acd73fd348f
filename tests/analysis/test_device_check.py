"""The CPU stands in for the device."""

import dataclasses
import json

import jax
import pytest
from typer.testing import CliRunner

import jaxlo
from jaxlo.analysis import check_device, device_check
from jaxlo.cli.main import app

pytestmark = pytest.mark.xdist_group("storage")  # whose tests compile the same programs


@pytest.fixture(autouse=True)
def small_case(monkeypatch):
    monkeypatch.setitem(device_check._CASES, "ils", ("spin-glass:n=100", 2000))


def command(*more):
    return CliRunner().invoke(app, ["check-device", "--algorithm", "ils", "--runs", "3", *more])


def test_the_report_has_the_verdict_the_times_and_the_versions():
    shown = command()
    assert shown.exit_code == 0 and "gave the same results. JAX sees no GPU" in shown.stdout
    assert f"jax {jax.__version__}" in shown.stdout and "| equal " in shown.stdout
    (case,) = json.loads(command("--json").stdout)["cases"]
    assert case["runs"] == 3 and case["batched, s"] >= 0


@pytest.mark.parametrize("said", ["1 runs differ", "failed: RuntimeError: no kernel"])
def test_a_device_that_is_wrong_or_broken_fails_the_check(said, monkeypatch):
    def solve(*arguments, **options):
        result = jaxlo.solve(*arguments, **options)
        if options["mode"] == "threads":
            return result
        if said.startswith("failed"):
            raise RuntimeError("no\nkernel")
        solutions = result.best_solution.copy()
        solutions[1, 5] ^= 1
        return dataclasses.replace(result, best_solution=solutions)

    monkeypatch.setattr(device_check, "solve", solve)
    shown = command()
    assert shown.exit_code == 1 and said in shown.stdout and "FAILED" in shown.stdout


def test_an_unknown_algorithm_is_refused():
    with pytest.raises(jaxlo.InputError, match="Did you mean 'ils'"):
        check_device(algorithms=["ills"])


@pytest.mark.slow
def test_the_usual_cases_agree():
    assert check_device().table.columns["results"] == ["equal"] * 3
