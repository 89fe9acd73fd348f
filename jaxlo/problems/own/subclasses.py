"""A user's subclass of `Problem`, in the form that the compiled loops need.

The user's class is never registered as a pytree, since the user may do that. Its instances become
instances of a class that is derived from it here, and registered.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxlo.core import loops
from jaxlo.core.errors import InputError
from jaxlo.core.shapes import check_array
from jaxlo.problems.base import Deltas, Graph, Problem, alphabet_fields
from jaxlo.problems.identity.fingerprints import digest_of
from jaxlo.problems.identity.object_digests import object_digest
from jaxlo.problems.landscape import Landscape, Tracker
from jaxlo.problems.own.tracing import (
    as_score,
    asks_python,
    call,
    constants_of,
    epsilon_of,
    program_text,
    trace,
)
from jaxlo.problems.units import float_of

T = TypeVar("T")

_LABELS = [f.name for f in dataclasses.fields(Problem) if f.metadata.get("role") == "label"]
# These give scores of their own, which only agree with `score` if it is left as it is.
_SCORERS = ("tracked_score", "probe", "score_lanes", "rescore", "rescore_with", "flipped_scores")
_Rebuild = Callable[[list[Any]], Any]  # from the leaves to an instance of the user's class


@dataclasses.dataclass(frozen=True)
class _Form:
    """All but the leaves. Two that are equal make the same program."""

    digest: str
    # The program's text does not say which Python object a callback calls.
    callback: int | None = dataclasses.field(repr=False)
    is_all_traced: bool  # whether `score` is all that a program takes from the user's class
    sign: int
    epsilon: float  # of what the user's `score` gives; 0 for an integer
    is_encoded: bool  # whether its integers stand for floats or hold a constraint, by its units
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    rebuild: _Rebuild = dataclasses.field(compare=False, repr=False)


class Prepared:
    """The first base of each derived class. An instance is a snapshot, as `from_function` takes."""

    _form: _Form
    _leaves: list[Any]
    _constants: tuple[Any, ...]  # the other arrays that `score` uses
    _rows: tuple[Any, ...]
    _original: Any
    units: Any

    @property
    def direction(self) -> str:
        return self.units.direction

    @property
    def rounding(self) -> float:
        return 16 * self._form.epsilon or super().rounding  # type: ignore[misc]

    def prepared(self) -> Any:
        return self

    def replace(self, **changes: Any) -> Any:
        if not set(changes) <= set(_LABELS) - {"units"}:
            return self._original.replace(**changes).prepared()
        changed = _instance(type(self), vars(self) | changes)
        vars(changed)["_original"] = self._original.replace(**changes)
        return changed

    def toward(self, direction: str) -> Any:
        return self._original.toward(direction).prepared()

    def __reduce__(self) -> tuple[Any, ...]:
        return prepared, (self._original,)

    def _identity(self) -> list[Any]:
        return [*self._leaves, *self._constants, *self._rows, self._form.digest]

    def score(self, solution: Array) -> Array:
        form = self._form
        value = call(form.jaxpr, self._constants, *self._leaves, solution.astype(jnp.uint8))
        if not form.epsilon:
            # A sum of uint8 genes is unsigned, and has wrapped around if it should be negative.
            value = value.astype(jnp.int64)
        return value if form.is_encoded else as_score(value, form.sign)

    def magnitude(self, score: Array) -> Array:
        return float_of(score) if self._form.epsilon else super().magnitude(score)  # type: ignore[misc]

    def gain(self, score: Array, other: Array) -> Array:
        if self._form.epsilon:
            return float_of(other) - float_of(score)
        return super().gain(score, other)  # type: ignore[misc]


class _ByDeltas(Landscape):
    """A further base of a class with `Deltas`. Its tracker holds the score."""

    def track(self, solution: Array) -> Tracker:
        return Tracker(solution, self.score(solution))

    def tracked_score(self, tracker: Tracker) -> Array:
        return tracker.cache

    def probe(self: Any, tracker: Tracker, gene: Array, value: Array) -> Array:
        change = self.delta(tracker.solution, gene, value.astype(jnp.int32))
        check_array(f"the result of {type(self).__name__}.delta", change, (), whole=True)
        return tracker.cache + self._form.sign * change.astype(jnp.int64)

    def assign(self, tracker: Tracker, gene: Array, value: Array) -> Tracker:
        score = loops.computed(self.probe, tracker, gene, value)
        return Tracker(loops.store(tracker.solution, gene, value), score)


class _ByGraph(Landscape):
    """The same for `Graph`. Each gene's row has the gene itself too."""

    def for_each_neighbour(self: Any, gene: Array, body: Callable[[Array, T], T], carry: T) -> T:
        starts, others = self._rows
        first, last = loops.load(starts, gene), loops.load(starts, gene + 1)
        return loops.for_range(first, last, lambda i, c: body(loops.load(others, i), c), carry)

    def shared_terms(self) -> Array:
        """Each edge counts as a subfunction."""
        links = super().shared_terms()
        degrees = jnp.sum(links, axis=1, dtype=jnp.int32, keepdims=True) - 1
        return jnp.where(jnp.eye(self.size, dtype=bool), degrees, links)


_ADDED = ((Deltas, _ByDeltas), (Graph, _ByGraph))


def prepared(problem: Any) -> Landscape:
    kind: Any = type(problem)
    units = problem.units
    # Deltas that are only claimed would hide full evaluations from the ledger.
    has_tracker = problem.has_deltas and _overrides(kind, "tracked_score")
    flags: dict[str, Any] = {
        "has_deltas": has_tracker or isinstance(problem, Deltas),
        "has_structure": problem.has_structure or isinstance(problem, Graph),
        "has_partials": problem.has_partials,
    }
    settled = flags | _alphabet_of(problem)
    leaves, rebuild, closed = _traced(problem, settled.pop("alphabet"), settled)
    text, epsilon = program_text(closed), epsilon_of(closed)
    sign = 1 if problem.direction == units.direction else -1
    is_encoded = not epsilon and (units.scale is None or units.value_bits is not None)
    own = [name for name in _SCORERS if _overrides(kind, name)] + ["units"] * is_encoded
    if own:
        _check_as_it_is(problem, own[0], sign, epsilon)
    if issubclass(kind, Deltas):
        _check_as_it_is(problem, "delta", 1, epsilon)
    others = (name for name in dir(Landscape) if _may_be_traced(name) and name not in settled)
    is_more = isinstance(problem, Deltas) or any(_overrides(kind, name) for name in others)
    is_all_traced = not asks_python(closed) and not is_more
    parts = [text, sign, settled]
    if not is_all_traced:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        held = {name: value for name, value in vars(rebuild(shapes)).items() if name not in _LABELS}
        parts.append(object_digest((kind, held)))
    callback = id(closed.jaxpr) if "callback" in text else None
    form = _Form(
        digest_of(parts), callback, is_all_traced, sign, epsilon, is_encoded, closed.jaxpr, rebuild
    )
    made = _unflatten(_derived(kind), form, (leaves, constants_of(closed), _rows_of(problem)))
    scale = None if epsilon else units.scale
    vars(made).update(
        {name: getattr(problem, name) for name in _LABELS},
        units=dataclasses.replace(units, direction=problem.direction, scale=scale),
        _original=problem,
    )
    return made


def is_known_by_its_shapes(problem: Problem) -> bool:
    """Whether a prepared problem's pytree structure says all that a program does with it."""
    return not isinstance(problem, Prepared) or problem._form.is_all_traced


def _rows_of(problem: Problem) -> tuple[np.ndarray, ...]:
    """int32 [n + 1] and [entries]: the interaction graph, if the problem has `Graph`."""
    if not isinstance(problem, Graph):
        return ()
    rows = (problem.interaction_graph() + scipy.sparse.eye_array(problem.size, dtype=bool)).tocsr()
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32)


def _alphabet_of(problem: Problem) -> dict[str, Any]:
    if np.ndim(getattr(problem, "alphabet", 0)) != 1 or not problem.size:
        raise InputError(
            f"{type(problem).__name__} needs an alphabet with one size for each gene, as in "
            "super().__init__(alphabet=np.full(n, 2))"
        )
    return alphabet_fields(problem.alphabet, problem.size)


def _traced(
    problem: Problem, alphabet: np.ndarray, settled: dict[str, Any]
) -> tuple[list[Any], _Rebuild, Any]:
    """The leaves, the way back from them, and `score` as a program of the leaves and a solution.

    The first leaf is the alphabet.
    """
    kind, attributes = type(problem), dict(vars(problem))
    theirs, structure = jax.tree.flatten(problem)
    is_registered = not jax.tree_util.treedef_is_leaf(structure) or not theirs

    def attempt(
        arrays: list[Any], own: Callable[[list[Any]], dict[str, Any]]
    ) -> tuple[list[Any], _Rebuild, Any]:
        def rebuild(leaves: list[Any]) -> Any:
            return _instance(kind, attributes | own(leaves[1:]) | settled | {"alphabet": leaves[0]})

        leaves = [alphabet, *(a if isinstance(a, jax.Array) else np.array(a) for a in arrays)]
        solution = jax.ShapeDtypeStruct(alphabet.shape, np.uint8)
        what = f"{kind.__name__}.score"
        return leaves, rebuild, trace(lambda a, x: rebuild(a).score(x), (leaves, solution), what)

    if is_registered:
        return attempt(theirs, lambda leaves: vars(jax.tree.unflatten(structure, leaves)))
    # Arrays that are leaves can be indexed by genes, and instances then share a program.
    names = [name for name, a in attributes.items() if name != "alphabet" and _is_numeric(a)]
    try:
        found = attempt(
            [attributes[name] for name in names],
            lambda leaves: dict(zip(names, leaves, strict=True)),
        )
        if not asks_python(found[2]):
            return found
    except Exception:  # it needs their numbers while it is traced; a slip shows below
        pass
    constants = {name: _Constant.of(attributes[name]) for name in names}
    return attempt([], lambda _: constants)


class _Constant(np.ndarray):
    """A copy of an array, which NumPy can read and which a traced number can index too."""

    @classmethod
    def of(cls, array: Any) -> Any:
        return np.array(array).view(cls)

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index)):
            return jnp.asarray(np.asarray(self))[index]
        return super().__getitem__(index)


def _is_numeric(value: Any) -> bool:
    return (type(value) is np.ndarray and value.dtype.kind in "biuf") or (
        isinstance(value, jax.Array) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    )


def _check_as_it_is(problem: Problem, own: str, sign: int, epsilon: float) -> None:
    name = type(problem).__name__
    if epsilon:
        raise InputError(
            f"{name} has its own {own}, so its score must be an integer: sums of float deltas "
            "drift. Scale it to whole numbers, or leave score on its own"
        )
    if sign < 0:
        raise InputError(
            f"{name} has its own {own}, so it can only be {problem.units.direction}imised; "
            "negate its scores"
        )


def _overrides(kind: type, name: str) -> bool:
    return getattr(kind, name, default := getattr(Landscape, name)) is not default


def _may_be_traced(name: str) -> bool:
    """Whether a member other than `score` may shape a program."""
    return not name.startswith("_") and name not in ("score", "direction", *_LABELS)


@functools.lru_cache(256)
def _derived(kind: type) -> type:
    bases = [Prepared, kind, *(own for added, own in _ADDED if issubclass(kind, added))]
    if issubclass(kind, Landscape):  # a base must come before its own bases
        bases.sort(key=lambda base: base is kind)
    bases += [] if issubclass(kind, Landscape) else [Landscape]
    derived = type(kind.__name__, tuple(bases), {"__module__": kind.__module__})
    jax.tree_util.register_pytree_node(
        derived,
        lambda p: ((p._leaves, p._constants, p._rows), p._form),
        functools.partial(_unflatten, derived),
    )
    return derived


def _unflatten(derived: type, form: _Form, children: Any) -> Any:
    leaves, constants, rows = children
    own = {"_form": form, "_leaves": leaves, "_constants": constants, "_rows": rows}
    return _instance(derived, vars(form.rebuild(leaves)) | own)


def _instance(kind: type, attributes: dict[str, Any]) -> Any:
    made: Any = object.__new__(kind)
    vars(made).update(attributes)
    return made
