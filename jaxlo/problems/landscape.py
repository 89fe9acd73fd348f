"""A problem as the compiled loops see it: small protocols, each with a black box's defaults.

Their methods are traced, and speak in scores: int64 numbers in which higher is always better.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.errors import InputError
from jaxlo.problems.base import Problem
from jaxlo.problems.identity.fingerprints import digest_of, doubtful
from jaxlo.problems.identity.packages import is_jaxlos

T = TypeVar("T")


class Tracker(NamedTuple):
    """A solution, with whatever makes the effect of changing one gene cheap to find."""

    solution: Array  # uint8 [n]
    cache: Any


class Scale(Problem):
    """How far apart two scores are."""

    def magnitude(self, score: Array) -> Array:
        """float64 []: the score on a linear scale, for taking means."""
        return score.astype(jnp.float64)

    def gain(self, score: Array, other: Array) -> Array:
        """float64 []: how much higher `other` is, on that scale."""
        return (other - score).astype(jnp.float64)

    @property
    def rounding(self) -> float:
        """The share of a magnitude that may be rounding error."""
        return 0.0


class Tracking(Problem):
    """Changes of single genes."""

    has_deltas: ClassVar[bool] = False  # whether changing a gene costs less than a full evaluation

    def track(self, solution: Array) -> Tracker:
        """Start to follow a solution through changes of single genes."""
        return Tracker(solution, ())

    def tracked_score(self, tracker: Tracker) -> Array:
        return self.score(tracker.solution)

    def probe(self, tracker: Tracker, gene: Array, value: Array) -> Array:
        """The score that the solution would have with one gene changed."""
        changed = jnp.arange(self.size) == gene
        return self.score(jnp.where(changed, value.astype(jnp.uint8), tracker.solution))

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        """Change one gene, in place."""
        return tracker._replace(solution=loops.store(tracker.solution, gene, value))

    def flipped_scores(self, solution: Array) -> Array:
        """int64 [n]: the score after flipping each gene on its own."""
        tracker = self.track(solution)
        genes = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.map(lambda g: self.probe(tracker, g, 1 - solution[g]), genes)


class Neighbours(Tracking):
    """The interaction graph."""

    has_structure: ClassVar[bool] = False  # whether the interaction graph is known

    def for_each_neighbour(self, gene: Array, body: Callable[[Array, T], T], carry: T) -> T:
        """Visit the genes that may interact with `gene`. Some may come twice, or be `gene`."""
        return loops.for_range(0, self.size, body, carry)

    def for_each_link(self, gene: Array, body: Callable[[Array, Array, T], T], carry: T) -> T:
        """The same, and `body` is also told whether the interaction graph has that edge."""
        return self.for_each_neighbour(gene, lambda g, c: body(g, jnp.bool_(True), c), carry)

    def assign_and_visit(
        self, tracker: Tracker, gene: Array, value: Array, body: Callable[[Array, T], T], carry: T
    ) -> tuple[Tracker, T]:
        """`assign` and `for_each_neighbour`, for problems that can do both in one loop."""
        return self.assign(tracker, gene, value), self.for_each_neighbour(gene, body, carry)

    def shared_terms(self) -> Array:
        """int32 [n, n]: how many subfunctions hold both genes."""

        def fill(gene: Array, shared: Array) -> Array:
            def add(other: Array, shared: Array) -> Array:
                return loops.store(shared, (gene, other), loops.load(shared, gene, other) + 1)

            return self.for_each_neighbour(gene, add, shared)

        return loops.for_range(0, self.size, fill, jnp.zeros((self.size, self.size), jnp.int32))


class Subfunctions(Problem):
    """A sum of terms, and BPX's estimate of a part of it."""

    has_terms: ClassVar[bool] = False  # whether `scopes` and `gains_by_gene` tell subfunctions
    has_partials: ClassVar[bool] = False  # whether `share` estimates a component's value for BPX

    def scopes(self) -> list[Array]:
        """int32 [k, m] each: the genes of all subfunctions. A short one repeats a gene."""
        raise InputError(f"{self.name} has no subfunctions")

    def gains_by_gene(self, old: Array, new: Array) -> Array:
        """int64 [n]: twice the change of score between two solutions, spread over changed genes.

        A subfunction's change goes to genes of its own.
        """
        raise InputError(f"{self.name} has no subfunctions")

    def share(self, solution: Array, gene: Array) -> Array:
        """int64 []: what a gene adds to the partial evaluation of its component."""
        raise InputError(f"{self.name} has no partial evaluation")

    def partial_score(self, shares: Array) -> Array:
        """int64 []: the partial evaluation of a component, from the sum of its genes' shares."""
        return shares


class Genomes(Problem):
    """Packed solutions, side by side in lanes."""

    @property
    def gene_bits(self) -> int:
        return next(width for width in (1, 2, 4, 8) if self.largest_alphabet <= 2**width)

    @property
    def words(self) -> int:
        return bits.word_count(self.size, self.gene_bits)

    def pack(self, solution: Array) -> Array:
        """uint8 [..., n] -> genome uint64 [..., words]."""
        if solution.shape[-1:] != (self.size,):
            raise InputError(f"a solution has {self.size} genes, not the shape {solution.shape}")
        return bits.pack(solution, self.gene_bits)

    def unpack(self, genome: Array) -> Array:
        """uint64 [..., words] -> uint8 [..., n]."""
        if genome.dtype != np.uint64 or genome.shape[-1:] != (self.words,):
            raise InputError(
                f"a genome is uint64 [{self.words}], not {genome.dtype} {list(genome.shape)}; "
                "problem.pack makes one from a solution"
            )
        return bits.unpack(genome, self.size, self.gene_bits)

    def solution_of(self, genome: Array) -> Array:
        """`unpack`, once for all that read the solution."""
        return loops.computed(self.unpack, genome)

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        """uint64 [words, lanes] -> int64 [lanes]. Only the lanes `asked` need a true score."""
        if loops.in_lockstep():
            return jax.vmap(self.score)(self.unpack(genomes.T))

        def score_lane(lane: Array, scores: Array) -> Array:
            solution = self.solution_of(loops.load(genomes.T, lane))
            return loops.store(scores, lane, self.score(solution))

        unscored = jnp.zeros(len(asked), jnp.int64)
        return bits.for_each_set(bits.lane_bits(asked)[None], score_lane, unscored)

    def rescore(self, scores: Array, genomes: Array, changed: Array, asked: Array) -> Array:
        """`score_lanes(changed, asked)`, given the scores of `genomes` that differ a little."""
        return self.score_lanes(changed, asked)

    def remember(self, genomes: Array) -> Any:
        """What `rescore_with` needs to know about genomes uint64 [words, lanes], lanes first."""
        return ()

    def rescore_with(
        self, memory: Any, scores: Array, genomes: Array, changed: Array, asked: Array
    ) -> tuple[Any, Array]:
        """`rescore` for problems that need a memory of `genomes`. Also gives that of `changed`."""
        return memory, self.rescore(scores, genomes, changed, asked)


class Landscape(Scale, Neighbours, Subfunctions, Genomes):
    """jaxlo's own problems are these, and `prepared` makes one of a user's."""

    def feasible_start(self) -> np.ndarray | None:
        """uint8 [n]: a solution that meets the constraints, where a random one seldom would."""
        return None

    def admits(self, solution: Any, score: int) -> bool:
        """`feasible` for a solution whose score is known, with no further evaluation."""
        is_own = type(self).feasible is not Problem.feasible
        return bool(
            self.units.is_feasible(np.int64(score)) and (not is_own or self.feasible(solution))
        )

    def former_fingerprint(self) -> str | None:
        """The one that release 0.1 stored, if that was another."""
        if is_jaxlos(type(self)):
            return None
        own = getattr(self, "_original", self)
        former = digest_of([*Problem._identity(own), own.direction, own.units.scale])
        return doubtful(former, "code that an earlier release did not record")
