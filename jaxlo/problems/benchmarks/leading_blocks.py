"""The Leading Blocks Problem (Przewozniczek et al. 2026): solving a block enables the next."""

from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError, check_choice, whole_number
from jaxlo.core.loops import gather
from jaxlo.core.xla import sum_rows
from jaxlo.problems.base import Problem, alphabet_fields, pytree, static
from jaxlo.problems.landscape import Landscape
from jaxlo.problems.structured.graphs import check_genes
from jaxlo.problems.units import UNREACHABLE, Units, finite_numbers, fixed_point

_LONGEST_TABLED_BLOCK = 26


@pytree
class LeadingBlocks(Landscape):
    genes: Any  # int32 [k, blocks]
    strides: Any  # int32 [k]
    enabled_scores: Any  # int64 [blocks, entries]
    disabled_scores: Any  # int64 [blocks, entries]
    best_scores: Any  # int64 [blocks]
    balance_weights: Any  # int64 [blocks]: HalfOnHalf's pay for a balanced gene, 2 alpha f_opt / k
    polarity: Any  # int64 []: 1, or -1 when minimised
    reach: int = static()  # the paper's R
    balances: bool = static()

    def score(self, solution: Array) -> Array:
        return self.score_lanes(self.pack(solution)[:, None], jnp.ones(1, bool))[0]

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        length, count = self.genes.shape
        blocks = jnp.arange(count, dtype=jnp.int32)[:, None]
        values = loops.computed(lambda: bits.fields(genomes, self.genes).astype(jnp.int32))
        entries = blocks * self.enabled_scores.shape[1] + sum_rows(
            values * self.strides[:, None, None]
        )
        scores = loops.computed(gather, self.enabled_scores.reshape(-1), entries)
        # The enabled blocks end with the first run of R blocks of which none is optimal.
        solved = scores == self.best_scores[:, None]
        window, padding = (self.reach, 1), ((self.reach - 1, 0), (0, 0))
        leads_on = lax.reduce_window(solved, False, lax.bitwise_or, window, (1, 1), padding)
        last = jnp.min(jnp.where(leads_on | (blocks < self.reach - 1), count - 1, blocks), axis=0)
        disabled = blocks > last[None, :]
        total = jnp.sum(
            jnp.where(disabled, gather(self.disabled_scores.reshape(-1), entries), scores), axis=0
        )
        if self.balances:
            idle, ones = count - 1 - last, jnp.sum(jnp.where(disabled, sum_rows(values), 0), axis=0)
            weight = jnp.sum(jnp.where(disabled, self.balance_weights[:, None], 0), axis=0)
            total += lax.div(
                weight * jnp.minimum(ones, idle * length - ones),
                jnp.maximum(idle, 1).astype(jnp.int64),
            )
        return total * self.polarity

    def _negated(self) -> dict[str, Any]:
        return {"polarity": -self.polarity}


def leading_blocks(
    blocks: ArrayLike,
    values: ArrayLike,
    *,
    r: int = 1,
    rest: str = "off",
    alpha: float = 0.1,
    alternative: ArrayLike | None = None,
) -> Problem:
    """The sum over the enabled blocks: the first r, and the r after each enabled optimal one.

    Args:
        blocks: [blocks, k]: binary genes, each in one block.
        values: The block function, for all blocks or in a row for each: k + 1 values by the
            number of ones, or a table of 2^k with the first gene most significant.
        rest: What disabled blocks add. "off": nothing. "half": up to `alpha` times their optima,
            when half their genes are 1. "alter": their value under `alternative`.
        alternative: Like `values`; by default the paper's bimodal function without its optima.

    >>> int(leading_blocks([[0], [1], [2]], [0, 1]).evaluate([1, 0, 1]))
    1
    """
    check_choice("rest", rest, ("off", "half", "alter"))
    genes, n = check_genes("the blocks' genes", finite_numbers("blocks", blocks), None)
    if genes.ndim != 2 or genes.size != n or len(np.unique(genes)) != n:
        raise InputError("blocks must be an array [blocks, k] that holds each gene once")
    if not isinstance(alpha, int | float) or not 0 < alpha < 1:
        raise InputError(f"alpha must be a number between 0 and 1, not {alpha!r}")
    if alternative is not None and rest != "alter":
        raise InputError("an alternative block function needs rest='alter'")
    count, k = genes.shape
    if alternative is None:
        alternative = [(min(ones, k - ones) - 1) * (rest == "alter") for ones in range(k + 1)]
    tables = [
        _block_tables(name, table, count, k)
        for name, table in (("values", values), ("alternative", alternative))
    ]
    by_ones = all(table.shape[1] == k + 1 for table in tables)
    if not by_ones:
        ones = np.bitwise_count(np.arange(2**k))
        tables = [table if table.shape[1] == 2**k else table[:, ones] for table in tables]

    share = Fraction(alpha).limit_denominator(10**6) if rest == "half" else Fraction(0)
    finer = k * share.denominator if share else 1
    both = np.stack(tables)
    whole, scale = fixed_point(
        both, float(np.abs(both, dtype=float).max()) * count * finer * (2 * n if share else 1)
    )
    best = whole[0].max(axis=1)
    units = Units("max", scale * finer)
    solving_pays = (best >= whole[1].max(axis=1)).all()
    return LeadingBlocks(
        genes=np.ascontiguousarray(genes.T, np.int32),
        strides=(np.ones(k) if by_ones else 2 ** np.arange(k)[::-1]).astype(np.int32),
        enabled_scores=whole[0] * finer,
        disabled_scores=whole[1] * finer,
        best_scores=best * finer,
        balance_weights=2 * share.numerator * best,
        polarity=np.int64(1),
        reach=min(whole_number("r", r, 1, int(UNREACHABLE)), count),
        balances=rest == "half",
        name="leading blocks",
        units=units,
        optimum=units.value(best.sum() * finer).item() if solving_pays else None,
        **alphabet_fields(2, n),
    )


def _block_tables(name: str, values: ArrayLike, count: int, k: int) -> np.ndarray:
    table = finite_numbers(name, values)
    lengths = (k + 1, 2**k) if k <= _LONGEST_TABLED_BLOCK else (k + 1,)
    if table.ndim == 0 or table.shape[-1] not in lengths or table.shape[:-1] not in ((), (count,)):
        raise InputError(
            f"{name} must have {' or '.join(map(str, lengths))} entries, once or for each of the "
            f"{count} blocks, not the shape {table.shape}"
        )
    return np.broadcast_to(table, (count, table.shape[-1]))
