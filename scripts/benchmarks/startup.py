"""How long a whole process takes to give a first answer."""

import json
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.cases import header, row

JAX_START = ["-c", "import jax.numpy as jnp; jnp.ones(1).block_until_ready()"]
SCRIPT = """import jax.numpy as jnp
import jaxlo, sys

problem = jaxlo.problems.from_function(lambda x: jnp.sum(x[1:] == x[:-1]), 100)
print(jaxlo.solve(problem, max_evaluations=int(sys.argv[1])).best_value)
"""
STAGES = ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration")
PROFILER = str(Path(__file__).with_name("startup_profiler.py"))


def startup(options: Namespace) -> None:
    """Whole processes, with `auto` and at first 1,000 evaluations. Stages are of a further run."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        cases = _cases(options.shared / "instances/maxcut/G14.txt", scratch)

        def caching(name: str) -> dict[str, str]:
            return os.environ | {"JAXLO_CACHE": str(scratch / name)}

        stages = {}
        # As after any first use, Python has its bytecode.
        _timed([*cases[next(iter(cases))], "--algorithm", "ils"], caching("bytecode"))
        for name, arguments in cases.items():
            stages[name] = _stages(arguments, caching("profile"), scratch / "spans.json")
        times: dict[str, list[tuple[float, float]]] = {}
        for repeat in range(options.runs or 3):
            for name, arguments in ({"A start of JAX": JAX_START} | cases).items():
                times.setdefault(name, []).append(_timed(arguments, caching(f"cache-{repeat}")))
    medians = {
        name: list(map(statistics.median, zip(*t, strict=True))) for name, t in times.items()
    }
    unit = medians["A start of JAX"][0]
    header(
        "Case", "Starts of JAX", "Seconds", "CPU, s", "Imports", "Tracing", "Lowering", "Compiling"
    )
    for name, (wall, processor) in medians.items():
        row(name, wall / unit, wall, processor, *stages.get(name, [""] * 4))


def _cases(graph: Path, scratch: Path) -> dict[str, list[str]]:
    """In this order, each finds the cache that those before it have left."""
    size, count = map(int, graph.read_text().split(maxsplit=2)[:2])
    pairs = np.transpose(np.triu_indices(size, 1)) + 1
    edges = np.random.default_rng(0).choice(pairs, count - 33, replace=False)  # as many as G15 has
    other, script = scratch / "other.txt", scratch / "script.py"
    other.write_text(f"{size} {len(edges)}\n" + "".join(f"{u} {v} 1\n" for u, v in edges))
    script.write_text(SCRIPT)
    solve = ["-m", "jaxlo", "solve", "--max-evaluations", "1000"]
    return {
        f"`jaxlo solve {graph.name}`, empty cache": [*solve, str(graph)],
        "Then another graph of about that size": [*solve, str(other)],
        "A script with a function of 100 genes, empty cache": [str(script), "1000"],
        "The same script again": [str(script), "1000"],
        "Then 20,000 evaluations, which need every method": [str(script), "20000"],
    }


def _timed(arguments: list[str], environment: dict[str, str]) -> tuple[float, float]:
    """Seconds on the clock, and of the processor."""

    def processor() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began, used = time.perf_counter(), processor()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began, processor() - used


def _stages(arguments: list[str], environment: dict[str, str], file: Path) -> list[float]:
    """Seconds of imports, and of each of JAX's stages."""
    command = [sys.executable, "-X", "importtime", PROFILER, str(file), *arguments]
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    imports = sum(map(int, re.findall(r"^import time: +(\d+)", done.stderr, re.MULTILINE))) / 1e6
    spans = json.loads(file.read_text())
    return [imports, *(_covered([s[1:] for s in spans if s[0].endswith(n)]) for n in STAGES)]


def _covered(spans: list[list[float]]) -> float:
    """Traces lie inside each other."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total
