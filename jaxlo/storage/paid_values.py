"""The stored values of a host function that a journal does not hold. See docs/storage.md."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlo.problems.own.host import HostFunction
from jaxlo.storage import archive

NAME = "values.npz"
FORMAT, VERSION = "jaxlo values", 1


def write(path: Path, problems: Sequence[HostFunction]) -> None:
    arrays: dict[str, np.ndarray] = {}
    for number, problem in enumerate(problems):
        paid = dict(problem.calls.paid)
        solutions = np.frombuffer(b"".join(paid), np.uint8).reshape(len(paid), problem.size)
        arrays |= {f"solutions.{number}": solutions, f"values.{number}": np.array([*paid.values()])}
    archive.write(path, {"format": FORMAT, "version": VERSION}, arrays, keep_previous=True)


def read_into(path: Path, problems: Sequence[HostFunction]) -> None:
    _, arrays = archive.read_latest(path, FORMAT, VERSION)
    for number, problem in enumerate(problems):
        names = map(np.ndarray.tobytes, arrays[f"solutions.{number}"])
        problem.calls.paid.update(zip(names, arrays[f"values.{number}"].tolist(), strict=True))
