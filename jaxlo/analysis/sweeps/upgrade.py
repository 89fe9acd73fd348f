"""Cells that an earlier release has stored, brought up to date so that none is run again."""

import dataclasses
from pathlib import Path

from jaxlo.analysis.sweeps import folder
from jaxlo.analysis.sweeps.cell import Task, with_optima
from jaxlo.analysis.sweeps.report import Cell


def upgraded(path: Path, cell: Cell, task: Task) -> Cell:
    """The cell with whatever the folder holds for it."""
    cell = folder.with_stored(path, cell)
    if not cell.result and task.former_name != cell.name:
        former = folder.with_stored(path, dataclasses.replace(cell, name=task.former_name)).result
        # One that names its code is not old: it is of another version of the user's class.
        if former and "code" not in former.about["algorithm"]:
            folder.rename(path, task.former_name, cell.name)
            cell = dataclasses.replace(cell, result=former, error=None)
    if cell.result and not task.stop_at_optimum and "stop_at_optimum" not in cell.result.about:
        cell = folder.store(path, cell, with_optima(cell.result, task.problems()))
    return cell
