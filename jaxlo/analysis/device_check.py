"""Whether the batched mode gives the right results on the user's own device, and how fast."""

import dataclasses
import logging
import platform
from collections.abc import Sequence
from typing import Any

import jax
import jaxlib
import numpy as np

import jaxlo
from jaxlo.algorithms.presets import preset
from jaxlo.analysis.table import Table
from jaxlo.core.errors import whole_number
from jaxlo.engine.memory import cores
from jaxlo.engine.solve import solve
from jaxlo.formats.specs import from_spec
from jaxlo.storage.result import Result

# The values are whole numbers, so every device must give the same bits.
_CASES = {
    "anneal-lanes": ("spin-glass:n=1024", 10**6),
    "gomea": ("trap:n=160", 30_000),
    "ils": ("spin-glass:n=256", 8000),
}
_OTHER_CASE = ("spin-glass:n=100", 4000)
_RUNS, _RUNS_ON_A_CPU = 64, 4
_TIMES = ("threads, s", "batched, s", "compiling threads, s", "compiling batched, s")

_log = logging.getLogger("jaxlo")


@dataclasses.dataclass(frozen=True)
class DeviceCheck:
    """Printed, it is Markdown for a bug report."""

    equal: bool  # whether every case ran, and gave the same in both modes
    machine: dict[str, str]
    table: Table

    def __str__(self) -> str:
        verdict = "Both modes gave the same results." if self.equal else "THE CHECK FAILED."
        if self.machine["platform"] == "cpu":
            verdict += " JAX sees no GPU, so the batched mode ran on the CPU."
        facts = "\n".join(f"- {name}: {value}" for name, value in self.machine.items())
        return f"{facts}\n\n{self.table.markdown().rstrip()}\n\n{verdict}"


def check_device(runs: int | None = None, algorithms: Sequence[str] | None = None) -> DeviceCheck:
    """Run a few algorithms in threads on the CPU, and batched on JAX's default device.

    By default there are 64 runs, or 4 if that device is a CPU. Most of the time is compilation.
    """
    device = jax.local_devices()[0]
    if runs is None:
        runs = _RUNS_ON_A_CPU if device.platform == "cpu" else _RUNS
    runs = whole_number("runs", runs, 1)
    names = [algorithms] if isinstance(algorithms, str) else list(algorithms or _CASES)
    for name in names:
        preset(name)  # refuses an unknown one before any work
    rows = [_row(name, runs) for name in names]
    table = Table.of_rows(("algorithm", "problem", "runs", "budget", "results", *_TIMES), rows)
    return DeviceCheck(set(table.columns["results"]) == {"equal"}, _machine(device), table)


def _row(name: str, runs: int) -> list[Any]:
    spec, budget = _CASES.get(name, _OTHER_CASE)
    _log.info("Checking %s on %s.", name, spec)
    problem, case = from_spec(spec), [name, spec, runs, budget]
    try:
        both = [
            solve(problem, name, runs=runs, max_evaluations=budget, mode=mode, progress=False)
            for mode in ("threads", "batched")
        ]
    except Exception as error:  # the report is wanted most of all then
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return [*case, f"failed: {cause[:300]}", *[None] * len(_TIMES)]
    if any("interrupted" in result.stop for result in both):
        raise KeyboardInterrupt
    differing = sum(_outcome(both[0], run) != _outcome(both[1], run) for run in range(runs))
    seconds = [r.search_seconds for r in both] + [r.compile_seconds for r in both]
    verdict = f"{differing} runs differ" if differing else "equal"
    return [*case, verdict, *(round(value, 3) for value in seconds)]


def _outcome(result: Result, run: int) -> list[Any]:
    history = result.history[run]
    own = result.best_solution[run], result.evaluations[run], result.stop[run]
    return [part.tolist() for part in (*own, history.evaluations, history.values)]


def _machine(device: Any) -> dict[str, str]:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    memory = f", {limit / 1e9:.1f} GB for JAX" if limit else ""
    modules = jaxlo, jax, jaxlib, np
    return {
        "platform": device.platform,
        "device": f"{len(jax.local_devices())} x {device.device_kind}{memory}",
        "runtime": " ".join(device.client.platform_version.split()),
        "host": f"{platform.platform()}, {cores()} cores",
        "versions": ", ".join(f"{module.__name__} {module.__version__}" for module in modules),
        "python": platform.python_version(),
    }
