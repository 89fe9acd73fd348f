"""What every problem offers to its users."""

import contextlib
import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    Self,
    TypeVar,
    cast,
    dataclass_transform,
)

import jax
import numpy as np
import scipy  # which imports scipy.sparse when that is first used
from jax import Array
from numpy.typing import ArrayLike

from jaxlo import released
from jaxlo.core import xla
from jaxlo.core.errors import InputError
from jaxlo.problems.identity.fingerprints import digest_of
from jaxlo.problems.identity.object_digests import object_digest
from jaxlo.problems.identity.packages import is_jaxlos
from jaxlo.problems.structured.graphs import graph_of
from jaxlo.problems.units import Units, check_unmasked

if TYPE_CHECKING:
    from jaxlo.problems.landscape import Landscape

T = TypeVar("T")

_EVALUATED_GENES_PER_CALL = 2**22


def static(default: Any = dataclasses.MISSING, is_hint: bool = False) -> Any:
    """A field that shapes the compiled program. A hint for searches is not in the fingerprint."""
    return dataclasses.field(default=default, metadata={"role": "static", "is_hint": is_hint})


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

    A subclass needs `score` alone, which is traced into compiled loops. It may give integers or
    floats, and `direction = "min"` has it minimised. It can add the protocols `Deltas` and `Graph`.
    The other methods are for users, and speak NumPy.
    """

    alphabet: Any  # int32 [n]: gene g takes the values 0 to alphabet[g] - 1
    largest_alphabet: int = static(2)
    binary: bool = static(True)  # every alphabet is exactly 2
    name: str = label("problem")
    units: Units = label(Units())
    optimum: float | None = label(None)  # the best value, where it is known
    ceiling: int | None = label(None)  # no score is higher, though none may reach it
    labels: Sequence[Hashable] | None = label(None)  # the user's name for each gene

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
        if isinstance(self, Graph):
            return graph_of(self.edges(), self.size)
        raise InputError(f"{self.name} is a black box, so its interaction graph is not known")

    def __repr__(self) -> str:
        return f"<Problem {self.name}: {self.size} genes, {self.direction}>"

    def replace(self, **changes: Any) -> Self:
        if is_jaxlos(type(self)):
            return dataclasses.replace(self, **changes)
        changed = copy.copy(self)  # a user's class may have an __init__ of its own
        vars(changed).update(changes)
        return changed

    def prepared(self) -> "Landscape":
        """The problem as the compiled loops take it. For a user's subclass, a checked snapshot."""
        if is_jaxlos(type(self)):
            return cast("Landscape", self)
        from jaxlo.problems.own.subclasses import prepared  # which builds on this module

        return prepared(self)

    def _ready(self) -> "Landscape":
        """`prepared`, which is not traced again as long as its code and data stay the same."""
        if is_jaxlos(type(self)) or hasattr(self, "_form"):
            return cast("Landscape", self)
        return _prepared_once(_Unchanged(id(self), object_digest(self), self))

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

    def feasible(self, solution: ArrayLike) -> Any:
        """Whether a solution [n] meets the constraints, and has a value; bool [k] for [k, n].

        NaN and the worst infinity are none.
        """
        ready = self._ready()
        if not ready.units.has_constraints and ready.units.scale is not None:
            found = np.ones(np.shape(solution)[:-1], bool)
        else:
            found = ready.units.is_feasible(ready.scores(solution))
        return found if np.ndim(found) else bool(found)

    def fingerprint(self) -> str:
        """A hash of the function and its direction. The name and the labels are no part of it."""
        ready = self.prepared()
        return digest_of([*ready._identity(), ready.direction, ready.units.scale])

    def _identity(self) -> list[Any]:
        fields = [f for f in dataclasses.fields(self) if not f.metadata.get("is_hint")]
        fixed = [getattr(self, f.name) for f in fields if f.metadata.get("role") == "static"]
        return [*jax.tree.leaves(self), *fixed]

    @abstractmethod
    def score(self, solution: Array) -> Array:
        """uint8 [n] -> int64 []."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        released.rebase_if_it_overrides(Problem, cls)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return released.moved_member(Problem, self, name)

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


class Deltas(ABC):
    """A second base for a subclass of `Problem` whose changes are cheap to evaluate."""

    @abstractmethod
    def delta(self, solution: Array, gene: Array, value: Array) -> Array:
        """An integer: what giving this gene that value adds to `score`. 0 if it has it already."""


class Graph(ABC):
    """A second base for a subclass of `Problem` that knows which genes interact."""

    @abstractmethod
    def edges(self) -> ArrayLike:
        """[m, 2]: all pairs of genes where one's value changes the effect of the other's."""


@dataclasses.dataclass(frozen=True)
class _Unchanged:
    address: int
    digest: str
    problem: Problem = dataclasses.field(compare=False)


@functools.lru_cache(4)
def _prepared_once(key: _Unchanged) -> "Landscape":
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
