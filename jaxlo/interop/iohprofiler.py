"""IOHprofiler: its problems as objectives, and results as its logs."""

import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlo.core.errors import FileError, InputError, whole_number
from jaxlo.problems.base import Problem
from jaxlo.problems.identity.fingerprints import digest_of
from jaxlo.problems.own.function import from_function
from jaxlo.storage.archive import replacing
from jaxlo.storage.result import Result

_LOG_VERSION = "0.3.3"  # of IOHexperimenter's format
_MOST_ID = 2**16 - 1


def from_ioh(problem: Any) -> Problem:
    """An integer problem of the `ioh` package. Gene g is its variable less the lower bound.

    Such an object counts its own calls, so it serves one run; give `solve` a list for more.
    Where `ioh` is known to state a false optimum, the problem gets none.
    """
    meta = getattr(problem, "meta_data", None)
    if meta is None or np.asarray(problem.bounds.lb).dtype.kind != "i":
        raise InputError(f"expected an ioh problem of integer variables, not {problem!r}")
    lower, upper = np.array(problem.bounds.lb), np.array(problem.bounds.ub)
    made = from_function(
        lambda x: problem((x + lower).tolist()),
        meta.n_variables,
        direction="max" if meta.optimization_type.name == "MAX" else "min",
        alphabet=upper - lower + 1,
        optimum=_true_optimum(problem),
        host=True,
    )
    identity = digest_of([meta.name, meta.problem_id, meta.instance, lower])
    # Only in a suite do these tell a problem. A W-model or a wrapped function has more to it.
    field = "source_digest" if _kinds(problem) & {"PBO", "GraphProblem"} else "former_digest"
    return made.replace(name=meta.name, counts_calls=id(problem), **{field: identity})


def _kinds(problem: Any) -> set[str]:
    return {kind.__name__ for kind in type(problem).__mro__}


def _true_optimum(problem: Any) -> float | None:
    """It cannot be tried out, for the object would count the call."""
    meta, stated, kinds = problem.meta_data, float(problem.optimum.y), _kinds(problem)
    if "PBO" in kinds:
        is_true = {
            "MIS": meta.instance == 1,  # ioh transforms the others' wrongly
            "NQueens": meta.n_variables not in (4, 9),  # these boards have no solution
            "ConcatenatedTrap": meta.n_variables % 5 == 0,  # a short last trap is miscounted
        }.get(meta.name, True)
    else:  # the W-model's are wrong; a function of the user's has the one that they have stated
        is_true = "AbstractWModel" not in kinds
    return stated if is_true and math.isfinite(stated) else None


def write_iohprofiler(
    results: Result | Sequence[Result],
    folder: str | os.PathLike[str],
    *,
    function_id: int = 1,
    function_name: str | None = None,
    algorithm: str | None = None,
) -> Path:
    """Write one algorithm's results on one function, at one size or several, for IOHanalyzer.

    A run's rows are its improvements and its last evaluation. Gives the JSON file's path.
    """
    results = [results] if isinstance(results, Result) else list(results)
    function_id = whole_number("function_id", function_id, 0, _MOST_ID)
    instances = [problem for result in results for problem in result.about["problems"]]
    if len({problem["direction"] for problem in instances}) != 1:
        raise InputError("a log needs at least one result, and all in the same direction")
    name = function_name or instances[0]["name"]
    stem = f"f{function_id}_{re.sub(r'[^A-Za-z0-9-]+', '-', name)}"
    index, data = Path(folder, f"IOHprofiler_{stem}.json"), Path(folder, f"data_{stem}")
    if index.exists() or data.exists():
        raise FileError(f"{index} or its data exists already; name another folder or function_id")
    data.mkdir(parents=True)
    scenarios = []
    for size in sorted({result.best_solution.shape[1] for result in results}):
        runs = [
            (r, run)
            for r in results
            if r.best_solution.shape[1] == size
            for run in range(len(r.stop))
        ]
        path = data / f"IOHprofiler_f{function_id}_DIM{size}.dat"
        with replacing(path) as file:
            file.writelines(_rows(*run).encode() for run in runs)
        entries = [_entry(*run) for run in runs]
        scenarios.append({"dimension": size, "path": f"{data.name}/{path.name}", "runs": entries})
    chosen = results[0].about["algorithm"]
    content = {
        "version": _LOG_VERSION,
        "suite": "unknown_suite",
        "function_id": function_id,
        "function_name": name,
        "maximization": instances[0]["direction"] == "max",
        "algorithm": {"name": algorithm or chosen["name"], "info": json.dumps(chosen["settings"])},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": scenarios,
    }
    with replacing(index) as file:
        file.write(json.dumps(content).encode())
    return index


def _rows(result: Result, run: int) -> str:
    """IOHanalyzer starts a run at the header, and iohinspector at evaluation 1."""
    history = result.history[run]
    rows = dict(zip(history.evaluations.tolist(), history.values.tolist(), strict=True))
    rows[int(result.evaluations[run])] = result.best_value[run].item()
    return "evaluations raw_y\n" + "".join(f"{count} {value!r}\n" for count, value in rows.items())


def _entry(result: Result, run: int) -> dict[str, Any]:
    best = {
        "evals": int(result.evaluations_to_best[run]),
        "y": float(result.best_value[run]),
        "x": result.best_solution[run].tolist(),
    }
    instance = run % len(result.about["problems"]) % _MOST_ID + 1
    return {"instance": instance, "evals": int(result.evaluations[run]), "best": best}
