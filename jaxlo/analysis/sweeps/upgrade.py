"""Finding the cells that a folder holds under other names, so that none is run again."""

import dataclasses
import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jaxlo.analysis.sweeps import folder
from jaxlo.analysis.sweeps.cell import Task, with_optima
from jaxlo.analysis.sweeps.identity import Known
from jaxlo.analysis.sweeps.report import Cell

_log = logging.getLogger("jaxlo")


def upgraded(path: Path, pairs: Sequence[tuple[Cell, Task]], trusts_function: bool) -> list[Cell]:
    """The cells, each with whatever the folder holds for it."""
    claims = defaultdict(set)  # a name that was once that of two different cells is neither's
    for cell, task in pairs:
        for name in task.names:
            claims[name.by].add(cell.name)
    cells, doubted = [], {}
    for cell, task in pairs:
        cell = folder.with_stored(path, cell)
        for name in task.names:
            is_own = len(claims[name.by]) == 1
            if not cell.result and is_own and (found := _stored_as(path, cell, task, name)):
                if name.doubt and not trusts_function:
                    doubted[f"{cell.algorithm} on {cell.problem}"] = name.doubt
                    break
                folder.rename(path, found.name, cell.name)
                cell = dataclasses.replace(found, name=cell.name)
        if cell.result and not task.stop_at_optimum and "stop_at_optimum" not in cell.result.about:
            cell = folder.store(path, cell, with_optima(cell.result, task.problems(), task.runs))
        cells.append(cell)
    if doubted:
        _log.warning(
            "%d stored cells are run again, since jaxlo cannot tell whether they are the same: %s "
            "depends on %s. If nothing has changed, pass trust_function=True.",
            len(doubted),
            *next(iter(doubted.items())),
        )
    return cells


def _stored_as(path: Path, cell: Cell, task: Task, name: Known) -> Cell | None:
    stored = folder.newest(path, name.by) if name is task.names.present and name.doubt else name.by
    if stored is None or stored == cell.name:
        return None
    found = folder.with_stored(path, dataclasses.replace(cell, name=stored))
    if not found.result:
        return None
    # One that names its code is not of the oldest kind, but of another version of the user's class.
    is_oldest = name is task.names.oldest and name != task.names.released
    return None if is_oldest and "code" in found.result.about["algorithm"] else found
