"""Blind variation of genomes in lanes. Each function takes one key for each lane."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo import bits, loops, rng
from jaxlo.loops import gather
from jaxlo.problems.base import Problem

_MOST_MUTATIONS = 16  # more would come once in 10^15 times


def uniform_masks(problem: Problem, keys: Array) -> Array:
    """uint64 [words, lanes]: each gene with probability one half."""
    whole_gene = np.uint64(2**problem.gene_bits - 1)
    coins = rng.fold(keys[None, :], jnp.arange(problem.words)[:, None])
    return (coins & (bits.ALL // whole_gene)) * whole_gene


def two_point_masks(problem: Problem, keys: Array) -> Array:
    """uint64 [words, lanes]: the genes between two random cuts."""
    word_starts = bits.WORD * jnp.arange(problem.words, dtype=jnp.int32)[:, None]
    first, second = (
        bits.lowest_bits(
            rng.below(key, problem.size + 1)[None, :] * problem.gene_bits - word_starts
        )
        for key in rng.split(keys)
    )
    return first ^ second


def mutated(problem: Problem, genomes: Array, keys: Array) -> Array:
    """uint64 [words, lanes]: each gene has taken a random other value with probability 1 / n.

    The number of such genes is drawn first, so the time does not grow with n.
    """
    width = problem.gene_bits
    Loop = tuple[Array, Array, Array, Array]

    def mutate_one(loop: Loop) -> Loop:
        keys, left, chosen, changes = loop
        keys, gene_keys, value_keys = rng.split(keys, 3)
        genes = rng.below(gene_keys, problem.size)
        masks = bits.one_gene_each(genes, problem.words, width)
        is_new = (left > 0) & ~bits.any_set(masks & chosen)
        change = masks = jnp.where(is_new[None, :], masks, bits.NONE)
        if not problem.binary:
            shifts = ((genes * width) & 63).astype(jnp.uint64)
            alphabets = gather(problem.alphabet, genes)
            old = (bits.union(genomes & masks) >> shifts).astype(jnp.int32)
            new = (old + 1 + rng.below(value_keys, alphabets - 1)) % alphabets
            change = masks & ((old ^ new).astype(jnp.uint64) << shifts)[None, :]
        return keys, left - is_new, chosen | masks, changes | change

    chances = (keys >> 11).astype(jnp.int64)[None, :]
    counts = jnp.sum(chances >= _binomial_steps(problem.size)[:, None], axis=0, dtype=jnp.int32)
    start = (keys, counts, jnp.zeros_like(genomes), jnp.zeros_like(genomes))
    return genomes ^ loops.while_loop(lambda loop: jnp.any(loop[1] > 0), mutate_one, start)[3]


def _binomial_steps(size: int) -> np.ndarray:
    """int64 [at most 16]: 2^53 times the chance that no more than i genes mutate."""
    counts = np.arange(min(size, _MOST_MUTATIONS))
    ways = np.cumprod(np.append(1, (size - counts[:-1]) / (size * (counts[:-1] + 1))))
    return (np.cumsum(ways * (1 - 1 / size) ** (size - counts)) * 2**53).astype(np.int64)
