"""The stored form of one unfinished run. docs/storage.md describes it."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlo.algorithms.base import Capacity
from jaxlo.storage import archive
from jaxlo.storage.record import STATE_REVISION, Record

FORMAT, VERSION = "jaxlo checkpoint", 2
_COUNTERS = ("run", "evaluations", "nans", "best_score", "statistics")
# Version 1 lacks these, and the revision.
_NEWER: dict[str, Any] = {"carried_evaluations": 0, "carried_nans": 0, "solution_score": None}


@dataclasses.dataclass
class Checkpoint:
    """A run between two steps, before any limit has cut one short. With no state, at its start."""

    record: Record
    capacity: Capacity = ()
    state: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # by path
    journal: list[int] = dataclasses.field(default_factory=list)  # a host function's scores since
    revision: int = STATE_REVISION  # of the state, and of the search that the journal is of

    def write(self, path: Path, about: dict[str, Any]) -> None:
        record = self.record
        header = {"format": FORMAT, "version": VERSION, "about": about, "capacity": self.capacity}
        arrays = {f"state{name}": array for name, array in self.state.items()}
        arrays["journal"] = np.array(self.journal, np.int64)
        if record.best_solution is not None:
            arrays |= {
                "best_solution": record.best_solution,
                "history": np.concatenate(record.history),
            }
        if record.solutions:
            arrays["solutions"] = np.concatenate(record.solutions)
        header |= {name: getattr(record, name) for name in (*_COUNTERS, *_NEWER)}
        header["revision"] = self.revision
        archive.write(path, header, arrays, keep_previous=True)

    @classmethod
    def read(cls, path: Path) -> tuple["Checkpoint", dict[str, Any]]:
        """Also gives what it is about."""
        header, arrays = archive.read_latest(path, FORMAT, VERSION)
        revision = header.get("revision", 0)
        record = Record(
            **{name: header[name] for name in _COUNTERS},
            **{name: header.get(name, default) for name, default in _NEWER.items()},
            revision=0 if header.get("carried_evaluations") else revision,
            best_solution=arrays.get("best_solution"),
            history=[arrays["history"]] if "history" in arrays else [],
            solutions=[arrays["solutions"]] if "solutions" in arrays else [],
        )
        state = {name[len("state") :]: a for name, a in arrays.items() if name.startswith("state")}
        journal = arrays["journal"].tolist()
        return cls(record, tuple(header["capacity"]), state, journal, revision), header["about"]

    def fits(self, shapes: Any) -> bool:
        """Whether its state has this form. An algorithm's may differ between releases."""
        own, wanted = (
            {name: (array.shape, array.dtype) for name, array in arrays.items()}
            for arrays in (self.state, by_path(shapes))
        )
        return own == wanted


def by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
