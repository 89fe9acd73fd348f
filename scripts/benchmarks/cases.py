"""The problems that are measured, and the tables that are printed."""

import csv
from pathlib import Path
from typing import NamedTuple

import jaxlo
from jaxlo.problems import Problem


class Case(NamedTuple):
    source: str  # a spec, or a path below the shared folder
    target: float
    shared: Path

    @property
    def path(self) -> Path | None:
        return None if ":" in self.source else self.shared / self.source

    @property
    def name(self) -> str:
        return self.source.removeprefix("instances/").removesuffix(".txt")

    def load(self) -> Problem:
        return jaxlo.load(self.path or self.source)


def reference_suite(shared: Path) -> list[Case]:
    with (shared / "reference-suite.csv").open() as file:
        targets = {row["problem"]: float(row["target"]) for row in csv.DictReader(file)}
    return [Case(source, target, shared) for source, target in targets.items()]


def halved(authors: Path) -> list[Case]:
    """The suite's kinds at about half the size, from the folder `problem_data` of BinaryGOMEA."""

    def known(name: str, place: int = 0) -> float:
        return float((authors / name).read_text().split()[place])

    return [
        Case("trap:n=160", 160, authors),
        Case("trap:n=80,step=4", 100, authors),
        Case("bimodal:n=24", 24, authors),
        Case("n5_s1/L40/7.txt", known("n5_s1/L40/7_vtr.txt") - 1e-6, authors),
        Case("hiff:n=128", 1024, authors),
        Case("maxcut/Sparse/n0000196i03.txt", known("maxcut/Sparse/n0000196i03.bkv"), authors),
        Case("maxcut/Dense/n0000050i03.txt", known("maxcut/Dense/n0000050i03.bkv"), authors),
        Case("SPIN/100/100_7", round(100 * known("SPIN/100/100_7", 1)), authors),
        Case("SAT/uf20/uf20-07.cnf", 0, authors),
    ]


def largest(shared: Path) -> list[Case]:
    """The sizes of the GOMEA paper's Table 4."""
    return [
        Case("trap:n=1280", 1280, shared),
        Case("hiff:n=2048", 24576, shared),
        Case("instances/maxcut/torus-1600.txt", 9690, shared),
        Case("instances/ising/784_1", -1080, shared),
        Case("instances/nk/nk-s1-640.txt", 492.59882, shared),
    ]


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    texts = (
        f"{cell:,.0f}"
        if isinstance(cell, float) and cell >= 100
        else f"{cell:.3g}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    )
    print("|", " | ".join(texts), "|", flush=True)
