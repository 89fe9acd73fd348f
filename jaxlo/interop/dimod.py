"""jaxlo as a dimod sampler."""

import secrets
from typing import Any

import dimod
import numpy as np
import scipy.sparse

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import AUTO, PRESETS
from jaxlo.engine.solve import solve
from jaxlo.problems.pairwise import ising, qubo

__all__ = ["Sampler"]

_DEFAULT_SWEEPS = 10_000


class Sampler(dimod.Sampler):
    """Each read is an independent run."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        plain = ("num_reads", "seed", "max_evaluations", "time_limit", "target")
        return {"algorithm": ["algorithms"]} | {name: [] for name in plain}

    @property
    def properties(self) -> dict[str, Any]:
        return {"algorithms": list(PRESETS)}

    def sample(  # type: ignore[override]
        self,
        bqm: dimod.BinaryQuadraticModel,
        *,
        num_reads: int = 1,
        algorithm: str | Algorithm = AUTO,
        seed: int | None = None,
        max_evaluations: int | None = None,
        time_limit: float | None = None,
        target: float | None = None,
        **others: Any,
    ) -> dimod.SampleSet:
        """`target` is an energy. With no limit, a read gets 10,000 evaluations a variable."""
        self.remove_unknown_kwargs(**others)
        variables = list(bqm.variables)
        if not variables:
            return dimod.SampleSet.from_samples_bqm((np.zeros((num_reads, 0), np.int8), []), bqm)
        linear, (rows, columns, couplings), offset = bqm.to_numpy_vectors(variables)
        linear, shape = np.asarray(linear, float), (len(variables),) * 2
        matrix = scipy.sparse.coo_array((np.asarray(couplings, float), (rows, columns)), shape)
        is_spin = bqm.vartype is dimod.SPIN
        problem = (
            ising(-matrix, -linear) if is_spin else qubo(matrix + scipy.sparse.diags_array(linear))
        )
        if max_evaluations is None and time_limit is None:
            max_evaluations = _DEFAULT_SWEEPS * len(variables)
        seed = secrets.randbits(63) if seed is None else seed
        result = solve(
            problem,
            algorithm,
            runs=num_reads,
            seed=seed,
            max_evaluations=max_evaluations,
            time_limit=time_limit,
            target=None if target is None else target - float(offset),
            progress=False,
        )
        genes = result.best_solution.astype(np.int8)
        return dimod.SampleSet.from_samples_bqm(
            (2 * genes - 1 if is_spin else genes, variables),
            bqm,
            info={"seed": seed, "search_seconds": result.search_seconds},
            evaluations=result.evaluations,
        )
