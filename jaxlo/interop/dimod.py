"""jaxlo as a dimod sampler."""

import secrets
from typing import Any

import dimod
import numpy as np
import scipy.sparse

from jaxlo.algorithms.base import Algorithm
from jaxlo.algorithms.presets import AUTO, PRESETS
from jaxlo.core.errors import whole_number
from jaxlo.engine.solve import solve
from jaxlo.interop.quadratic_models import Encoding, problem_of
from jaxlo.problems.structured.pairwise import ising, qubo

__all__ = ["Sampler"]

_DEFAULT_SWEEPS, _FEWEST_SWEPT = 10_000, 100


class Sampler(dimod.Sampler, dimod.Initialized):
    """Each read is an independent run."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        plain = ["num_reads", "seed", "max_evaluations", "time_limit", "target"]
        plain += ["initial_states", "initial_states_generator"]
        return {"algorithm": ["algorithms"]} | {name: [] for name in plain}

    @property
    def properties(self) -> dict[str, Any]:
        return {"algorithms": list(PRESETS)}

    def sample(  # type: ignore[override]
        self,
        bqm: dimod.BinaryQuadraticModel,
        *,
        num_reads: int | None = None,
        algorithm: str | Algorithm = AUTO,
        seed: int | None = None,
        max_evaluations: int | None = None,
        time_limit: float | None = None,
        target: float | None = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        **others: Any,
    ) -> dimod.SampleSet:
        """`target` is an energy. With no limit, a read gets 10,000 evaluations a variable.

        Each read starts from one of the `initial_states`, and by default there is a read for each.
        If they are too few, the generator adds "random" ones, or "tile"s them; "none" refuses.
        """
        self.remove_unknown_kwargs(**others)
        variables = list(bqm.variables)
        seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, 0, 2**128)
        reads = None if num_reads is None else whole_number("num_reads", num_reads, 1)
        starts = self.parse_initial_states(
            bqm, initial_states, initial_states_generator, reads, seed % 2**32, copy_always=True
        ).initial_states
        states = starts.record.sample[:, [starts.variables.index(v) for v in variables]]
        if not variables:
            info = {"seed": seed, "search_seconds": 0.0}
            spent = np.zeros(len(states), np.int64)
            return dimod.SampleSet.from_samples_bqm((states, []), bqm, info=info, evaluations=spent)
        linear, (rows, columns, couplings), offset = bqm.to_numpy_vectors(variables)
        linear, shape = np.asarray(linear, float), (len(variables),) * 2
        matrix = scipy.sparse.coo_array((np.asarray(couplings, float), (rows, columns)), shape)
        is_spin = bqm.vartype is dimod.SPIN
        problem = (
            ising(-matrix, -linear) if is_spin else qubo(matrix + scipy.sparse.diags_array(linear))
        )
        if max_evaluations is None and time_limit is None:
            max_evaluations = _DEFAULT_SWEEPS * len(variables)
        result = solve(
            problem,
            algorithm,
            runs=len(states),
            seed=seed,
            max_evaluations=max_evaluations,
            time_limit=time_limit,
            target=None if target is None else target - float(offset),
            initial=None if initial_states is None else states[:, None] > 0,
            progress=False,
        )
        genes = result.best_solution.astype(np.int8)
        return dimod.SampleSet.from_samples_bqm(
            (2 * genes - 1 if is_spin else genes, variables),
            bqm,
            info={"seed": seed, "search_seconds": result.search_seconds},
            evaluations=result.evaluations,
        )

    def sample_cqm(
        self,
        cqm: Any,
        *,
        num_reads: int = 1,
        algorithm: str | Algorithm = AUTO,
        seed: int | None = None,
        max_evaluations: int | None = None,
        time_limit: float | None = None,
        target: float | None = None,
        **others: Any,
    ) -> dimod.SampleSet:
        """For a `ConstrainedQuadraticModel` of binary, spin and small integer variables.

        The samples have dimod's fields `is_feasible` and `is_satisfied`. The limits are `sample`'s.
        """
        self.remove_unknown_kwargs(**others)
        seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, 0, 2**128)
        encoding, reads = Encoding.of(cqm), whole_number("num_reads", num_reads, 1)
        genes = np.zeros((reads, len(encoding.genes)), np.int64)
        spent, seconds = np.zeros(reads, np.int64), 0.0
        if (encoding.alphabet > 1).any():
            problem, offset = problem_of(cqm, encoding)
            if max_evaluations is None and time_limit is None:
                max_evaluations = _DEFAULT_SWEEPS * max(problem.size, _FEWEST_SWEPT)
            result = solve(
                problem,
                algorithm,
                runs=reads,
                seed=seed,
                max_evaluations=max_evaluations,
                time_limit=time_limit,
                target=None if target is None else target - offset,
                progress=False,
            )
            genes, spent, seconds = result.best_solution, result.evaluations, result.search_seconds
        values = encoding.lowest + encoding.steps * genes, list(encoding.genes)
        samples = dimod.SampleSet.from_samples_cqm(values, cqm, evaluations=spent)
        samples.info.update(seed=seed, search_seconds=seconds)
        return samples
