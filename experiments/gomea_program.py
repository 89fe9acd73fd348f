"""`lt-gomea` beside its authors' program, at equal population sizes, with no bisection."""

import math
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from gomea_instances import entries
from study import Entry, Study, described
from summaries import figures

from jaxlo.engine.memory import cores

_FLAGS = "--scheme=0 --FOS=1 --similarityMeasure=0 --hillClimber=0 --orderFOS=0 --FI --time=600"


def beside_the_program(study: Study) -> None:
    """On the bimodal trap and MaxSAT. Without --peer, ours alone."""
    size, runs = study.pick(12, 318, 636), study.runs(6, 10)
    cases = [
        (
            {"spec": f"bimodal:n={size}", "label": "bimodal"},
            study.pick([64], [1000, 2000], [1300, 2600]),
        )
    ]
    for entry in entries(study.options.instances, "maxsat", 100, study.runs(20, 50)):
        cases += [(entry, [500, 4000])] * (study.options.scale != "tiny")
    for entry, populations in cases:
        settings = [{"scheme": "single", "population_size": count} for count in populations]
        algorithms = [
            {"name": "lt-gomea", "settings": own, "label": f"ours {own['population_size']}"}
            for own in settings
        ]
        found = study.sweep(
            f"lt-{entry['label']}", algorithms, [entry], runs=runs, max_evaluations=10**8
        )
        study.keep_evaluations("gomea-program", found)
        for cell, count in zip(found.cells, populations * bool(study.options.peer), strict=False):
            times = _theirs(study.options.peer, entry, cell.size, count, len(cell.result.stop))
            own = described(cell, evaluations=figures(times, solved=np.isfinite(times).sum()))
            study.keep("gomea-program", [own | {"algorithm": f"theirs {count}"}])


def _theirs(program: Path, entry: Entry, size: int, population: int, runs: int) -> list[float]:
    files = list(entry.get("instances") or [entry.get("file")] * runs)

    def run(number: int) -> float:
        flags = [
            *_FLAGS.split(),
            f"--L={size}",
            f"--populationSize={population}",
            f"--seed={number + 1}",
        ]
        if files[number] is None:
            flags += ["--problem=7_6_6", f"--vtr={size}"]
        else:
            flags += ["--problem=8", "--vtr=0", f"--instance={files[number]}"]
        # The program deletes the folder that it is given, so it only ever gets a new one.
        with tempfile.TemporaryDirectory() as scratch:
            command = [program.resolve(), *flags, f"--folder={scratch}/run"]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            last = Path(scratch, "run/elitists.txt").read_text().splitlines()[-1]
        return float(last.split()[0]) if "VTR HIT" in printed else math.inf

    with ThreadPoolExecutor(cores()) as threads:
        return list(threads.map(run, range(runs)))
