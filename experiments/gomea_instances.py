"""The GOMEA paper's MAXCUT, spin glass and MaxSAT files, as entries of a sweep's plan.

`--instances` is the folder problem_data of ArkadiyD/BinaryGOMEA, which has an instance for each
run. A folder with values.csv has just the first instance of some sizes, under other names.
"""

import csv
from pathlib import Path
from typing import NamedTuple

from study import Entry


class Family(NamedTuple):
    sizes: tuple[int, ...]
    largest_quick: int
    largest_single: int  # for single populations
    file: str  # in problem_data
    first_number: int
    first_file: str  # beside values.csv


FAMILIES = {
    "maxcut-sparse": Family(
        (49, 100, 196, 400, 784, 1600),
        400,
        1600,
        "maxcut/Sparse/n{n:07}i{i:02}.txt",
        0,
        "maxcut/torus-{n}.txt",
    ),
    "maxcut-dense": Family(
        (25, 50, 100, 200), 100, 100, "maxcut/Dense/n{n:07}i{i:02}.txt", 0, "maxcut/dense-{n}.txt"
    ),
    "spin-glass": Family((36, 100, 196, 400, 784), 196, 784, "SPIN/{n}/{n}_{i}", 1, "ising/{n}_1"),
    "maxsat": Family(
        (20, 50, 100, 200), 50, 100, "SAT/uf{n}/uf{n}-0{i}.cnf", 1, "sat/uf{n}-01.cnf"
    ),
}


def entries(folder: Path, label: str, size: int, runs: int) -> list[Entry]:
    """One entry, or none if a file is missing."""
    family, has_firsts = FAMILIES[label], (folder / "values.csv").is_file()
    numbers = range(family.first_number, family.first_number + runs)
    names = [family.file.format(n=size, i=number) for number in numbers]
    names = [family.first_file.format(n=size)] if has_firsts else names
    if missing := [name for name in names if not (folder / name).is_file()]:
        print(f"{label} n={size} is left out: {missing[0]} is not in {folder}.")
        return []
    if has_firsts:
        return [{"label": label, "file": folder / names[0], "target": _listed(folder, names[0])}]
    optima = {folder / name: _optimum(folder / name, size) for name in names}
    return [{"label": label, "instances": optima, "runs": 1}]


def _listed(folder: Path, name: str) -> float:
    with (folder / "values.csv").open() as file:
        return {row["file"]: float(row["value"]) for row in csv.DictReader(file)}[name]


def _optimum(file: Path, size: int) -> int:
    if file.suffix == ".cnf":
        return 0  # SATLIB's uf formulas are satisfiable
    if file.suffix == ".txt":
        return int(file.with_suffix(".bkv").read_text())
    energy_per_spin = float(file.read_text().split()[1])
    return round(energy_per_spin * size)
