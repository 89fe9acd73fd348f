"""A cell's name: a hash of all that the user decides about it, the same in every release."""

import dataclasses
import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxlo.engine.about import own_code
from jaxlo.problems.base import Problem
from jaxlo.problems.fingerprints import digest_of, function_digest


def cell_name(
    algorithm: Any,
    largest_population: int | None,
    instances: Sequence[str | Problem],
    arguments: dict[str, Any],
) -> str:
    sources = [p if isinstance(p, str) else [p.fingerprint(), p.optimum] for p in instances]
    identity = [algorithm, largest_population, sources, arguments]
    return digest_of([json.dumps(identity, sort_keys=True, default=repr)])[:20]


def algorithm_identity(algorithm: Any) -> list[Any]:
    """One of jaxlo's is known by the settings that differ; the user's own also by its code."""
    kind = type(algorithm)
    if kind.__module__.startswith("jaxlo."):
        settings = ((f, getattr(algorithm, f.name)) for f in dataclasses.fields(algorithm))
        return [kind.__name__, {f.name: value for f, value in settings if value != f.default}]
    return [repr(algorithm), *own_code(kind)]


def former_identity(algorithm: Any) -> list[Any]:
    """What older sweeps knew an object by: the plain methods that its class then had."""
    kind = type(algorithm)
    if kind.__module__.startswith("jaxlo."):
        methods = json.loads(Path(__file__).with_name("former_methods.json").read_bytes())
        return [repr(algorithm), *methods.get(kind.__name__, ())]
    plain = (f for f in vars(kind).values() if inspect.isfunction(f))
    return [repr(algorithm), *(function_digest(f) for f in plain if f.__name__[:2] != "__")]
