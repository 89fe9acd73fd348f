"""What `mode="auto"` takes: threads on the CPU's cores, or batches on an accelerator."""

from typing import Any, NamedTuple

import jax

from jaxlo.algorithms.settings import has_own_code
from jaxlo.engine import memory
from jaxlo.job import Job
from jaxlo.storage.about import algorithm_fields


class Worth(NamedTuple):
    """A T4 in cores of the threaded mode. It is worth more with more runs, until it is full."""

    runs_per_core: float  # the runs from which it is worth one core
    most_cores: float
    # For an algorithm that works on all genes at once: the size for which `runs_per_core` holds.
    genes: int | None = None


# Modelled by `scripts/benchmark gpu-model`, for a core between an AMD Zen 3 and a Zen 5. An
# algorithm counts as its nearest preset, and one that is not listed goes to threads.
_T4 = {
    "gomea": Worth(25, 3.5),
    "gomea-ims": Worth(200, 0.6),
    "cgomea-p3": Worth(200, 0.5),
    "ils": Worth(180, 4),
    "anneal-lanes": Worth(9, 11, genes=1024),
}


def choose(job: Job, mode: str) -> tuple[str, list[Any]]:
    """The mode, and the devices that it may use."""
    found = jax.local_devices()
    if found[0].platform == "cpu":
        return "threads" if mode == "auto" else mode, found
    try:
        cpus = jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        cpus = []
    if mode == "auto":
        is_faster = not cpus or _cores_worth(job, len(found)) > min(job.runs, memory.cores())
        mode = "batched" if is_faster and not job.is_hosted else "threads"
    return mode, cpus if mode == "threads" and cpus else found


def _cores_worth(job: Job, accelerators: int) -> float:
    worth = (
        None if has_own_code(job.algorithm) else _T4.get(algorithm_fields(job.algorithm)["name"])
    )
    if worth is None:
        return 0
    size = job.problems[0].size
    work = job.runs * size / (worth.genes or size)
    return min(work / worth.runs_per_core, worth.most_cores * min(accelerators, job.runs))
