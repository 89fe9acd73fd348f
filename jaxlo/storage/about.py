"""What a result says of its own making, as plain JSON values."""

import dataclasses
import functools
import json
import platform
import re
from typing import Any

import jax
import numpy as np

import jaxlo
from jaxlo import algorithms
from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import PRESETS
from jaxlo.algorithms.settings import has_own_code
from jaxlo.core.parts import Part
from jaxlo.job import Job
from jaxlo.problems.base import Problem
from jaxlo.problems.identity.fingerprints import digest_of, doubtful
from jaxlo.problems.identity.former_digests import class_digests
from jaxlo.problems.identity.object_digests import object_digest
from jaxlo.problems.units import UNREACHABLE


def describe(job: Job) -> dict[str, Any]:
    distinct = {id(problem): problem for problem in job.problems}
    digests = {place: problem.fingerprint() for place, problem in distinct.items()}
    instances = [problem_fields(p) | {"fingerprint": digests[id(p)]} for p in job.problems]
    given = digest_of([job.initial]) if job.initial.size else None
    about = {
        "problems": instances,
        "algorithm": algorithm_fields(job.algorithm),
        "runs": job.runs,
        "seed": job.seed,
        "max_evaluations": None if job.budget == UNREACHABLE else job.budget,
        "target": job.target_value,
        "time_limit": job.time_limit,
        "initial": "gradient" if job.from_gradient else given,
        "record_solutions": job.record_solutions,
        "versions": _versions(),
    } | ({"patience": job.patience} if job.patience else {})
    return json.loads(json.dumps(about, default=_plain))


def problem_fields(problem: Problem) -> dict[str, Any]:
    return {
        "name": problem.name,
        "size": problem.size,
        "direction": problem.direction,
        "optimum": problem.optimum,
    }


def algorithm_fields(algorithm: Any) -> dict[str, Any]:
    """Its name is that of the nearest preset, or else of its class."""
    kind = type(algorithm)
    settings = _settings_of(algorithm) if dataclasses.is_dataclass(kind) else {}
    changes = {
        name: sum(getattr(preset, key) != getattr(algorithm, key) for key in settings)
        for name, (preset, _) in PRESETS.items()
        if type(preset) is kind
    }
    return {
        "name": min(changes, key=changes.__getitem__, default=kind.__name__),
        "class": kind.__name__ if changes else f"{kind.__module__}.{kind.__qualname__}",
        "settings": settings,
    } | ({} if changes and not has_own_code(algorithm) else {"code": object_digest(algorithm)})


def _settings_of(algorithm: Any) -> dict[str, Any]:
    """A part is shown by its repr."""
    fields = dataclasses.fields(algorithm)
    parts = {f.name: repr(v) for f in fields if isinstance(v := getattr(algorithm, f.name), Part)}
    settings = dataclasses.asdict(algorithm) | parts
    unset = {f.name for f in fields if f.metadata.get("is_added") and settings[f.name] == f.default}
    return {name: value for name, value in settings.items() if name not in unset}


def former_code(algorithm: Algorithm) -> str:
    """The `code` that release 0.1 stored."""
    digests, doubt = class_digests(algorithm)
    return doubtful(digest_of(digests), doubt)


def algorithm_from(fields: dict[str, Any]) -> Algorithm | None:
    """None for a class or a part of the user's own: a stored file never causes an import."""
    if fields["class"] not in algorithms.__all__ or "code" in fields:
        return None
    return getattr(algorithms, fields["class"])(**fields["settings"])


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))  # an algorithm's `code` tells them apart


@functools.cache
def _versions() -> dict[str, str]:
    return {
        "jaxlo": jaxlo.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
