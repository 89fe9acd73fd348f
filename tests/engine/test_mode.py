"""The choice of a mode, on a machine that pretends to have a GPU."""

import dataclasses
from types import SimpleNamespace

import jax
import pytest

import jaxlo
from jaxlo.algorithms import GOMEA, ILS
from jaxlo.engine import memory, mode
from jaxlo.job import make_job

GPU, CPU = SimpleNamespace(platform="gpu"), SimpleNamespace(platform="cpu")
SMALL, LARGE = jaxlo.load("spin-glass:n=36"), jaxlo.load("spin-glass:n=3600")
HOSTED = jaxlo.problems.from_function(sum, 8, host=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Own(GOMEA):
    pass


@pytest.fixture
def choice(monkeypatch, quick_compilation):
    def choose(algorithm, runs, cores=2, problem=SMALL, asked="auto", gpus=1):
        job = make_job(problem, algorithm, runs, 0, 100, None, None, None)
        with monkeypatch.context() as patch:
            patch.setattr(memory, "cores", lambda: cores)
            patch.setattr(
                jax, "local_devices", lambda backend=None: [CPU] if backend else [GPU] * gpus
            )
            chosen, devices = mode.choose(job, asked)
        assert devices[0] is (GPU if chosen == "batched" else CPU)
        return chosen

    return choose


@pytest.mark.parametrize("cores", [1, 2, 64])
def test_three_runs_of_ils_stay_on_the_cpu(choice, cores):
    assert choice("ils", 3, cores) == choice(ILS(strength=9), 3, cores, LARGE) == "threads"


def test_the_gpu_is_taken_where_it_is_worth_more_than_the_cores(choice, monkeypatch):
    table = {"gomea": mode.Worth(10, 8), "anneal-lanes": mode.Worth(10, 8, genes=36)}
    monkeypatch.setattr(mode, "_T4", table)
    assert [choice(GOMEA(population_size=9), runs) for runs in (20, 21)] == ["threads", "batched"]
    assert [choice("gomea", 999, 8, gpus=gpus) for gpus in (1, 2)] == ["threads", "batched"]
    assert [choice("anneal-lanes", 1, 64, p) for p in (SMALL, LARGE)] == ["threads", "batched"]
    assert choice("p3", 999) == choice(Own(), 999) == choice("gomea", 999, 1, HOSTED) == "threads"
    assert choice("ils", 1, asked="batched") == "batched"
    assert choice("gomea", 999, asked="threads") == "threads"


def test_without_an_accelerator_the_result_says_threads():
    assert jaxlo.solve(SMALL, "ils", runs=999, max_evaluations=1).mode == "threads"
