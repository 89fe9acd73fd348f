"""The stored form of a Result. docs/storage.md describes it."""

import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlo.core.errors import FileError
from jaxlo.ledger import Stop
from jaxlo.storage import archive
from jaxlo.storage.about import algorithm_from
from jaxlo.storage.record import Record
from jaxlo.storage.result import History, Result

NAME = "result.npz"
FORMAT, VERSION = "jaxlo result", 1
_PER_RUN = ("best_value", "best_solution", "feasible", "evaluations", "nan_evaluations", "stop")
_HISTORY = ("evaluations", "values", "solutions", "feasible")  # the last two may be absent
_SCALARS = ("best_run", "mode", "compile_seconds", "search_seconds")


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in the folder that `solve` was given as `out`, or in a result file.

    Of work that is unfinished it holds the runs that have begun, with the stop "interrupted".
    """
    file = Path(path) / NAME if Path(path).is_dir() else Path(path)
    header, arrays = archive.read_latest(file, FORMAT, VERSION)
    if not arrays:
        raise FileError(f"{path}: no run had been saved yet")
    histories = tuple(map(History, *(_by_run(arrays, name) for name in _HISTORY)))
    fields: dict[str, Any] = {name: header[name] for name in _SCALARS}
    fields |= {name: arrays[name] for name in _PER_RUN}
    return Result(
        **fields,
        evaluations_to_best=np.array([history.evaluations[-1] for history in histories]),
        history=histories,
        routes=header["routes"] and tuple(header["routes"]),
        algorithm=algorithm_from(header["about"]["algorithm"]),  # type: ignore[arg-type]
        statistics={name: arrays[f"statistics.{name}"] for name in header["statistics"]},
        labels=tuple(map(_labels_from, header["labels"])),
        about=header["about"],
        broken=tuple(map(tuple, header.get("broken") or [()] * len(histories))),
    )


def write_start(path: Path, about: dict[str, Any]) -> None:
    """A file with no runs yet, which claims a folder for one job."""
    header = {"format": FORMAT, "version": VERSION, "about": about, "search_seconds": 0.0}
    archive.write(path, header, {}, keep_previous=False)


def write_result(path: Path, result: Result, records: Sequence[Record] = ()) -> None:
    """With the records it can be resumed, and the file that it replaces is kept."""
    header = {"format": FORMAT, "version": VERSION, "about": result.about}
    header |= {name: getattr(result, name) for name in (*_SCALARS, "routes", "broken")}
    header |= {
        "statistics": list(result.statistics),
        "labels": list(map(_plain_labels, result.labels)),
    }
    arrays = {name: getattr(result, name) for name in _PER_RUN}
    arrays |= {f"statistics.{name}": values for name, values in result.statistics.items()}
    arrays["history.lengths"] = np.array([len(history.values) for history in result.history])
    for name in _HISTORY:
        parts = [getattr(history, name) for history in result.history]
        if all(part is not None for part in parts):
            arrays[f"history.{name}"] = np.concatenate(parts)
    if records:
        arrays["history.scores"] = np.concatenate(
            [rows[:, 1] for r in records for rows in r.history]
        )
        arrays["revisions"] = np.array([record.revision for record in records])
    archive.write(path, header, arrays, keep_previous=bool(records))


def records_from(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Record]:
    if not arrays:
        return []
    histories = zip(
        *(_by_run(arrays, name) for name in ("evaluations", "scores", "solutions")), strict=True
    )
    return [
        Record(
            run,
            stop=Stop[str(arrays["stop"][run]).upper()],
            evaluations=int(arrays["evaluations"][run]),
            nans=int(arrays["nan_evaluations"][run]),
            best_score=int(scores[-1]),
            best_solution=arrays["best_solution"][run],
            statistics={name: arrays[f"statistics.{name}"][run] for name in header["statistics"]},
            history=[np.stack([evaluations, scores], axis=1)],
            solutions=[] if solutions is None else [solutions],
            revision=int(arrays["revisions"][run]) if "revisions" in arrays else 0,
        )
        for run, (evaluations, scores, solutions) in enumerate(histories)
    ]


def _by_run(arrays: dict[str, np.ndarray], name: str) -> list[Any]:
    lengths, joined = arrays["history.lengths"], arrays.get(f"history.{name}")
    return [None] * len(lengths) if joined is None else np.split(joined, np.cumsum(lengths)[:-1])


def _plain_labels(labels: Sequence[Hashable]) -> Any:
    if isinstance(labels, range):
        return {"start": labels.start, "stop": labels.stop}
    return list(map(plain_label, labels))


def plain_label(label: Any) -> Any:
    """Numbers, strings and tuples of them survive. Any other object becomes its string."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return list(map(plain_label, label))
    return label if isinstance(label, int | float | str) else str(label)


def _labels_from(stored: Any) -> Any:
    if isinstance(stored, dict):
        return range(stored["start"], stored["stop"])
    return tuple(map(_labels_from, stored)) if isinstance(stored, list) else stored
