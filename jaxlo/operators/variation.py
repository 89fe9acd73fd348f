"""Blind variation of genomes in lanes. Each function takes one key for each lane."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops, rng
from jaxlo.core.loops import gather
from jaxlo.core.parts import Part
from jaxlo.population.individuals import Individuals
from jaxlo.problems.landscape import Landscape

_MOST_MUTATIONS = 16  # more would come once in 10^15 times


class Crossing(Part):
    """A crossover that needs no evaluation, as the GA drives it."""

    @abstractmethod
    def changes(
        self, problem: Landscape, mothers: Individuals, fathers: Array, keys: Array
    ) -> Array:
        """uint64 [words, lanes]: the bits in which each child differs from its mother."""


@dataclasses.dataclass(frozen=True)
class Masked(Crossing):
    masks: Callable[[Landscape, Array], Array]  # of the father's genes

    def changes(
        self, problem: Landscape, mothers: Individuals, fathers: Array, keys: Array
    ) -> Array:
        return (mothers.genomes ^ fathers) & self.masks(problem, keys)


class Crossover(Crossing):
    """Subclass it with `cross`, and pass an instance as `GA(crossover=...)`."""

    @abstractmethod
    def cross(self, mother: Array, father: Array, key: Array) -> Array:
        """[n]: the child of two solutions int32 [n]."""

    def changes(
        self, problem: Landscape, mothers: Individuals, fathers: Array, keys: Array
    ) -> Array:
        others = problem.unpack(fathers.T).astype(jnp.int32)
        return mothers.varied(problem, self.cross, self.cross, others, keys)


def uniform_masks(problem: Landscape, keys: Array) -> Array:
    """uint64 [words, lanes]: each gene with probability one half."""
    whole_gene = np.uint64(2**problem.gene_bits - 1)
    coins = rng.fold(keys[None, :], jnp.arange(problem.words)[:, None])
    return (coins & (bits.ALL // whole_gene)) * whole_gene


def two_point_masks(problem: Landscape, keys: Array) -> Array:
    """uint64 [words, lanes]: the genes between two random cuts."""
    word_starts = bits.WORD * jnp.arange(problem.words, dtype=jnp.int32)[:, None]
    first, second = (
        bits.lowest_bits(
            rng.below(key, problem.size + 1)[None, :] * problem.gene_bits - word_starts
        )
        for key in rng.split(keys)
    )
    return first ^ second


def mutated(problem: Landscape, genomes: Array, keys: Array) -> Array:
    """uint64 [words, lanes]: each gene has taken a random other value with probability 1 / n.

    The number of such genes is drawn first, so the time does not grow with n.
    """
    width = problem.gene_bits
    Loop = tuple[Array, Array, Array, Array]

    @loops.spread
    def mutate_one(keys: Array, left: Array, chosen: Array, changes: Array) -> Loop:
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
    unfinished = loops.spread(lambda _, left, *__: jnp.any(left > 0))
    *_, changes = loops.while_loop(unfinished, mutate_one, start)
    return genomes ^ changes


def _binomial_steps(size: int) -> np.ndarray:
    """int64 [at most 16]: 2^53 times the chance that no more than i genes mutate."""
    counts = np.arange(min(size, _MOST_MUTATIONS))
    ways = np.cumprod(np.append(1, (size - counts[:-1]) / (size * (counts[:-1] + 1))))
    return (np.cumsum(ways * (1 - 1 / size) ** (size - counts)) * 2**53).astype(np.int64)
