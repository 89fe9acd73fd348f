import contextlib
import threading
import time

import numpy as np
import pytest

import jaxlo
from jaxlo.problems import from_function
from tests.support import outcome

WEIGHTS = np.random.default_rng(0).integers(-9, 10, (20, 20))


class Simulator:
    def __init__(self, fails_at=None, seconds=0):
        self.calls, self.fails_at, self.seconds = [], fails_at, seconds

    def problem(self, **options):
        return from_function(lambda x: self.run(x), 20, host=True, **options)

    def run(self, x):
        if len(self.calls) == self.fails_at:
            raise ZeroDivisionError("mine")
        self.calls.append(x)
        time.sleep(self.seconds)
        return np.einsum("...i,ij,...j", x, WEIGHTS, x)


def solve(problem, **options):
    return jaxlo.solve(problem, "gomea-p3mi", **{"max_evaluations": 700} | options)


def test_one_call_for_each_evaluation_alone_or_in_batches():
    single, batched = Simulator(), Simulator()
    result = solve(single.problem(direction="min"), runs=2)
    assert len(single.calls) == result.evaluations.sum() == 1400
    assert outcome(solve(batched.problem(batch=True).toward("min"), runs=2)) == outcome(result)
    np.testing.assert_array_equal(np.concatenate(batched.calls), single.calls)
    assert 1 <= min(map(len, batched.calls)) < max(map(len, batched.calls))
    assert result.best_value.min() == min(x @ WEIGHTS @ x for x in single.calls)
    assert single.problem().evaluate(result.best_solution).tolist() == result.best_value.tolist()


@pytest.mark.parametrize("fails_at", [0, 1, 333, 700, 900])
def test_an_exception_is_the_users_own_and_carries_the_best_so_far(fails_at):
    simulator = Simulator(fails_at)
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        solve(simulator.problem(), runs=3)
    assert caught.traceback[-1].name == "run"
    found = caught.value.jaxlo_result
    if fails_at == 0:
        assert found is None
    else:
        assert found.evaluations.sum() == len(simulator.calls) == fails_at
        assert found.best_value.max() == max(x @ WEIGHTS @ x for x in simulator.calls)
        assert found.stop[-1] == ("evaluations" if fails_at == 700 else "interrupted")


@pytest.mark.parametrize("seconds", [0, 30])
def test_resuming_repeats_no_call(tmp_path, seconds):
    whole, first, second, third = Simulator(), Simulator(433), Simulator(), Simulator()
    options = {"out": tmp_path, "resume": True, "checkpoint_seconds": seconds}
    options["trust_function"] = True  # one of the simulators is set to fail
    expected = solve(whole.problem(), max_evaluations=1000)
    with pytest.raises(ZeroDivisionError):
        solve(first.problem(), **options)
    solve(second.problem(), **options)
    assert outcome(solve(third.problem(), max_evaluations=1000, **options)) == outcome(expected)
    np.testing.assert_array_equal(first.calls + second.calls + third.calls, whole.calls)


def test_a_changed_function_is_refused_unless_it_is_trusted(tmp_path):
    def make(weights):
        return from_function(lambda x: x @ weights @ x, 20, host=True)

    solve(make(WEIGHTS), out=tmp_path, max_evaluations=50)
    solve(make(WEIGHTS.copy()), out=tmp_path, resume=True, max_evaluations=60)
    with pytest.raises(jaxlo.InputError, match=r"another problem.*trust_function"):
        solve(make(WEIGHTS.T), out=tmp_path, resume=True)
    resumed = solve(make(WEIGHTS.T), out=tmp_path, resume=True, trust_function=True)
    assert outcome(resumed) == outcome(solve(make(WEIGHTS)))


def test_a_time_limit_ends_a_run_between_two_calls(tmp_path):
    simulator = Simulator(seconds=0.25)
    result = solve(simulator.problem(), time_limit=0.1, out=tmp_path)
    assert (result.stop[0], result.evaluations[0], len(simulator.calls)) == ("time", 1, 1)
    rest = Simulator()
    assert outcome(
        solve(rest.problem(), out=tmp_path, resume=True, trust_function=True)
    ) == outcome(solve(Simulator().problem()))
    assert len(rest.calls) == 699


def test_a_stored_result_has_the_calls_of_a_step_that_is_not_over(tmp_path):
    simulator, seen = Simulator(), []

    def waiting(x):
        while len(simulator.calls) == 7 and not seen:
            with contextlib.suppress(jaxlo.InputError):
                stored = jaxlo.load_result(tmp_path)
                seen.extend([stored] * int(stored.evaluations[0] == 7))
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return simulator.run(x)

    deadline = time.monotonic() + 120
    solve(
        from_function(waiting, 20, host=True),
        out=tmp_path,
        checkpoint_seconds=0,
        max_evaluations=20,
    )
    values = [x @ WEIGHTS @ x for x in simulator.calls[:7]]
    np.testing.assert_array_equal(seen[0].best_solution[0], simulator.calls[np.argmax(values)])


def test_calls_never_overlap():
    lock = threading.Lock()

    def unsafe(x):
        assert lock.acquire(blocking=False)
        time.sleep(1e-4)
        lock.release()
        return int(x.sum())

    assert len(solve(from_function(unsafe, 20, host=True), runs=4, max_evaluations=200).stop) == 4


@pytest.mark.parametrize(
    ("function", "batch"),
    [(lambda x: None, False), (lambda x: x, False), (lambda x: "1", False), (np.sum, True)],
)
def test_a_wrong_return_value_is_named(function, batch):
    with pytest.raises(jaxlo.InputError, match=r"must return .*real number"):
        solve(from_function(function, 20, host=True, batch=batch))


@pytest.mark.parametrize(
    "function",
    [lambda x: 1 if x[0] else 0, lambda x: np.asarray(x).sum(), lambda x: {0: 1, 1: 2}[x[0]]],
)
def test_an_untraceable_function_points_to_host(function):
    with pytest.raises((jaxlo.InputError, TypeError), match="host=True"):
        from_function(function, 3)
    assert from_function(function, 3, host=True).evaluate([0, 0, 0]) in (0, 1)
