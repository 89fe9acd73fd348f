"""What every problem offers: to users, and to the compiled loops."""

import contextlib
import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports scipy.sparse when that is first used
from jax import Array
from numpy.typing import ArrayLike

from jaxlo import bits, loops, xla
from jaxlo.errors import InputError
from jaxlo.problems.fingerprints import digest_of, doubtful
from jaxlo.problems.object_digests import object_digest
from jaxlo.problems.packages import is_jaxlos
from jaxlo.problems.units import Units, check_unmasked

T = TypeVar("T")

_EVALUATED_GENES_PER_CALL = 2**22


class Tracker(NamedTuple):
    """A solution, with whatever makes the effect of changing one gene cheap to find."""

    solution: Array  # uint8 [n]
    cache: Any


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program."""
    return dataclasses.field(default=default, metadata={"role": "static"})


def label(default: Any) -> Any:
    """A field that only the host reads. Changing it compiles nothing."""
    return dataclasses.field(default=default, metadata={"role": "label"})


@dataclass_transform(kw_only_default=True, frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a problem class a frozen dataclass whose unmarked fields are the pytree's leaves."""
    cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
    roles = {field.name: field.metadata.get("role") for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    data, meta, drop = ([n for n in roles if roles[n] == r] for r in (None, "static", "label"))
    return jax.tree_util.register_dataclass(cls, data, meta, drop)


@pytree
class Problem(ABC):
    """A function of n genes, as a pytree of arrays.

    `evaluate`, `flip_deltas` and `interaction_graph` are for users, and speak NumPy and the
    problem's own units. The other methods are traced into compiled loops and speak in scores:
    int64 numbers in which higher is always better. A subclass needs `score` alone; the rest
    treat it as a black box until they are overridden. In a user's subclass `score` may also give
    floats, and `direction = "min"` has it minimised.
    """

    alphabet: Any  # int32 [n]: gene g takes the values 0 to alphabet[g] - 1
    largest_alphabet: int = static(2)
    binary: bool = static(True)  # every alphabet is exactly 2
    name: str = label("problem")
    units: Units = label(Units())
    optimum: float | None = label(None)  # the best value, where it is known
    ceiling: int | None = label(None)  # no score is higher, though none may reach it
    labels: Sequence[Hashable] | None = label(None)  # the user's name for each gene

    has_structure: ClassVar[bool] = False  # whether the interaction graph is known
    has_terms: ClassVar[bool] = False  # whether `scopes` and `gains_by_gene` tell subfunctions
    has_deltas: ClassVar[bool] = False  # whether changing a gene costs less than a full evaluation
    has_partials: ClassVar[bool] = False  # whether `share` estimates a component's value for BPX

    def __post_init__(self) -> None:
        if is_jaxlos(type(self)):
            return
        for name in ("name", "optimum", "labels"):  # the defaults would hide the subclass's own
            if vars(self)[name] is getattr(Problem, name):
                vars(self)[name] = getattr(type(self), name)
        if isinstance(self.alphabet, np.ndarray | list | tuple):
            with contextlib.suppress(ValueError):  # `prepared` says what is wrong with it
                vars(self).update(alphabet_fields(self.alphabet, len(self.alphabet)))

    @property
    def size(self) -> int:
        """The number of genes."""
        return int(np.shape(self.alphabet)[-1])

    @property
    def direction(self) -> str:
        """Either "max" or "min"."""
        return vars(self).get("direction", self.units.direction)

    def evaluate(self, solutions: ArrayLike) -> Any:
        """The value of one solution [n], or the values of a batch [..., n]."""
        ready = self._ready()
        return ready.units.value(ready.scores(solutions))[()]

    def flip_deltas(self, solutions: ArrayLike) -> np.ndarray:
        """[..., n]: how much flipping each gene would add to the value. Binary genes only."""
        ready = self._ready()
        if not ready.binary:
            raise InputError(f"flip deltas need binary genes, and {self.name} has other alphabets")
        before = ready.scores(solutions)[..., None]
        return ready.units.difference(ready._apply("flipped_scores", solutions), before)

    def interaction_graph(self) -> "scipy.sparse.csr_array":
        """bool [n, n]: which pairs of genes share a subfunction."""
        raise InputError(f"{self.name} is a black box, so its interaction graph is not known")

    def __repr__(self) -> str:
        return f"<Problem {self.name}: {self.size} genes, {self.direction}>"

    def replace(self, **changes: Any) -> Self:
        if is_jaxlos(type(self)):
            return dataclasses.replace(self, **changes)
        changed = copy.copy(self)  # a user's class may have an __init__ of its own
        vars(changed).update(changes)
        return changed

    def prepared(self) -> Self:
        """The problem as the compiled loops take it. For a user's subclass, a checked snapshot."""
        if is_jaxlos(type(self)):
            return self
        from jaxlo.problems.subclasses import prepared  # which builds on this module

        return cast(Self, prepared(self))

    def _ready(self) -> Self:
        """`prepared`, which is not traced again as long as its code and data stay the same."""
        if is_jaxlos(type(self)) or hasattr(self, "_form"):
            return self
        return cast(Self, _prepared_once(_Unchanged(id(self), object_digest(self), self)))

    def toward(self, direction: str) -> Self:
        """The same function, to be maximised ("max") or minimised ("min")."""
        units = dataclasses.replace(self.units, direction=direction)
        if direction == self.direction:
            return self
        if self.units.value_bits is not None:
            raise InputError(f"{self.name} has constraints, and can only be {self.direction}imised")
        if not is_jaxlos(type(self)) and type(self)._negated is Problem._negated:
            return self.replace(direction=direction, optimum=None, ceiling=None)
        return self.replace(units=units, optimum=None, ceiling=None, **self._negated())

    def _negated(self) -> dict[str, Any]:
        """The fields that change when every score changes its sign."""
        raise InputError(f"{self.name} can only be {self.direction}imised")

    def check_solutions(self, solutions: ArrayLike) -> np.ndarray:
        """uint8 [..., n]: the solutions, once they are known to be solutions of this problem."""
        if isinstance(solutions, jax.core.Tracer):
            raise InputError(
                "this method speaks NumPy; in traced code use ledger.evaluate or problem.score"
            )
        check_unmasked("the genes", solutions)
        try:
            array = np.asarray(solutions)
        except ValueError as error:
            raise InputError("the solutions do not all have the same length") from error
        if array.ndim == 0 or array.shape[-1] != self.size:
            raise InputError(f"{self.name} has {self.size} genes, but got the shape {array.shape}")
        if array.dtype.kind not in "biuf":
            raise InputError(f"genes must be numbers, not {array.dtype}")
        alphabet = np.asarray(self.alphabet)
        valid = (array >= 0) & (array < alphabet) & (array == np.floor(array))
        if not valid.all():
            place = tuple(np.argwhere(~valid)[0])
            raise InputError(
                f"gene {place[-1]} is {array[place]}, but its values are the whole numbers "
                f"0 to {alphabet[place[-1]] - 1}"
            )
        return array.astype(np.uint8)

    def scores(self, solutions: ArrayLike) -> np.ndarray:
        """int64 [...]: how solutions [..., n] rank; higher is better."""
        return self._ready()._apply("score", solutions)

    def feasible(self, solution: ArrayLike) -> bool:
        """Whether a solution uint8 [n] meets the constraints, and has a value.

        NaN and the worst infinity are none.
        """
        ready = self._ready()
        if ready.units.value_bits is None and ready.units.scale is not None:
            return True
        return bool(ready.units.is_feasible(ready.scores(solution)))

    def admits(self, solution: Any, score: int) -> bool:
        """`feasible` for a solution whose score is known, with no further evaluation."""
        is_own = type(self).feasible is not Problem.feasible
        return bool(
            self.units.is_feasible(np.int64(score)) and (not is_own or self.feasible(solution))
        )

    def fingerprint(self) -> str:
        """A hash of the function and its direction. The name and the labels are no part of it."""
        ready = self.prepared()
        return digest_of([*ready._identity(), ready.direction, ready.units.scale])

    def former_fingerprint(self) -> str | None:
        """The one that release 0.1 stored, if that was another."""
        if is_jaxlos(type(self)):
            return None
        own = getattr(self, "_original", self)
        former = digest_of([*Problem._identity(own), own.direction, own.units.scale])
        return doubtful(former, "code that an earlier release did not record")

    def _identity(self) -> list[Any]:
        fields = dataclasses.fields(self)
        fixed = [getattr(self, f.name) for f in fields if f.metadata.get("role") == "static"]
        return [*jax.tree.leaves(self), *fixed]

    def feasible_start(self) -> np.ndarray | None:
        """uint8 [n]: a solution that meets the constraints, where a random one seldom would."""
        return None

    # Traced from here on.

    @abstractmethod
    def score(self, solution: Array) -> Array:
        """uint8 [n] -> int64 []."""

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
        raise InputError("a black box has no interaction graph to build a tree from")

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

    def score_lanes(self, genomes: Array, asked: Array) -> Array:
        """uint64 [words, lanes] -> int64 [lanes]. Only the lanes `asked` need a true score."""
        if loops.in_lockstep():
            return jax.vmap(self.score)(self.unpack(genomes.T))

        def score_lane(lane: Array, scores: Array) -> Array:
            solution = xla.read_now(lambda: self.unpack(loops.load(genomes.T, lane)))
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

    def flipped_scores(self, solution: Array) -> Array:
        """int64 [n]: the score after flipping each gene on its own."""
        tracker = self.track(solution)
        genes = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.map(lambda g: self.probe(tracker, g, 1 - solution[g]), genes)

    def _apply(self, method: str, solutions: ArrayLike) -> np.ndarray:
        """A traced method's results for a batch, in pieces small enough for any memory."""
        array = self.check_solutions(solutions)
        flat = array.reshape(-1, self.size)
        heaviest = max(np.size(leaf) for leaf in jax.tree.leaves(self))
        rows = max(1, _EVALUATED_GENES_PER_CALL // heaviest)
        with jax.enable_x64(True):
            starts = range(0, max(len(flat), 1), rows)
            parts = [np.asarray(_map_method(self, method, flat[i : i + rows])) for i in starts]
        return np.concatenate(parts).reshape(array.shape[:-1] + parts[0].shape[1:])


@dataclasses.dataclass(frozen=True)
class _Unchanged:
    address: int
    digest: str
    problem: Problem = dataclasses.field(compare=False)


@functools.lru_cache(4)
def _prepared_once(key: _Unchanged) -> Problem:
    return key.problem.prepared()


def _set_attribute(problem: Problem, name: str, value: Any) -> None:
    """jaxlo's problems are frozen, but a user's `__init__` may assign whatever it likes."""
    if is_jaxlos(type(problem)):
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
    if name == "direction":
        vars(problem)[name] = value
    else:
        object.__setattr__(problem, name, value)


Problem.__setattr__ = _set_attribute  # type: ignore[method-assign,assignment]


@functools.partial(jax.jit, static_argnums=1)
def _map_method(problem: Problem, method: str, solutions: Array) -> Array:
    # Not vmap: a real-valued sum must be added up in the same order as inside a run.
    closed = jax.make_jaxpr(lambda xs: jax.lax.map(getattr(problem, method), xs))(solutions)
    closed = xla.with_whole_callbacks(closed)
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, solutions)[0]


def alphabet_fields(alphabet: ArrayLike, genes: int) -> dict[str, Any]:
    """A problem's three alphabet fields, from one size or one size per gene."""
    sizes = np.asarray(alphabet)
    if sizes.shape not in ((), (genes,)):
        raise InputError(f"alphabet must be one size or {genes} sizes, not the shape {sizes.shape}")
    if sizes.dtype.kind not in "iu" or sizes.min() < 1 or sizes.max() > 256:
        raise InputError("an alphabet's size must be a whole number from 1 to 256")
    if sizes.max() < 2:
        raise InputError("every alphabet has size 1, so there is nothing to optimise")
    return {
        "alphabet": np.broadcast_to(sizes, (genes,)).astype(np.int32),
        "largest_alphabet": int(sizes.max()),
        "binary": bool((sizes == 2).all()),
    }
