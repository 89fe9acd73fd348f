"""The identity of any Python object: its code, and all that the code can reach.

Functions are known by their bytecode, since that is what runs even after their file has been
edited. Other objects are known by what pickle would save of them.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import importlib.util
import io
import itertools
import pickle
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxlo.problems.identity.fingerprints import digest_of, doubt_in, doubtful
from jaxlo.problems.identity.packages import STABLE, is_jaxlos, release_of

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, type(...)})
_LOCKS = ("lock", "RLock")
_WRAPPERS = ("staticmethod", "classmethod", "_lru_cache_wrapper", "PjitFunction", "CPUDispatcher")
_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))
_SEES_ALL_GLOBALS = frozenset({"eval", "exec", "globals"})
_IMPORTS_ANYTHING = frozenset({"__import__", "import_module"})
_HEAP_TYPE = 1 << 9
_MOST_SETTINGS = 100  # the entries of a variable's dict, up to which each is a variable too

_Described = tuple[Any, Iterable[Any]]  # what an object is, and its unnamed parts


def object_digest(value: Any) -> str:
    return digest_of(_Walk(value).variables.values())


class Watched:
    """The identity of a function that is called as it is, with whatever its data then holds.

    A variable that changes while jaxlo is calling the function, such as a count of its calls,
    is its own bookkeeping. From then on, changes of that variable are not changes of the function.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._known: dict[str, str] = {}
        self._bookkeeping: set[str] = set()
        self._calling = 0

    def digest(self) -> str:
        if not self._calling:
            now = _Walk(self._function).variables
            if not self._known or self._changed(now) - self._bookkeeping:
                self._known = now
        return digest_of(self._known.values())

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        self.digest()
        self._calling += 1
        try:
            yield
        finally:
            self._calling -= 1
            now = _Walk(self._function).variables
            self._bookkeeping |= {p for p in self._changed(now) if not doubt_in(self._known[p])}

    def _changed(self, now: dict[str, str]) -> set[str]:
        return {place for place, digest in self._known.items() if now.get(place) != digest}


class _Walk:
    """A hash of each variable that an object reaches: global, closed over, or an attribute."""

    def __init__(self, root: Any) -> None:
        self.variables: dict[str, str] = {}  # by a hash of the way to each
        self._waiting = deque([("", root)])
        self._seen: dict[int, tuple[str, Any]] = {}  # holds the objects, so that no id is reused
        self._here = ""
        while self._waiting:
            self._hash_variable(*self._waiting.popleft())

    def _hash_variable(self, place: str, value: Any) -> None:
        digest, stack, doubt = hashlib.sha256(place.encode()), [value], None
        for count in itertools.count():
            if not stack:
                break
            value, self._here = stack.pop(), f"{place}/{count}"
            try:
                what, inner = self._describe_once(value)
                parts = list(inner)
                digest.update(repr((what, len(parts))).encode(errors="backslashreplace"))
            except Exception:  # a class may refuse to be pickled in any way
                name = getattr(value, "__qualname__", None) if callable(value) else None
                doubt = (
                    f"the function {name}" if name else f"an object of type {type(value).__name__}"
                )
                parts = []
            stack += reversed(parts)
        self.variables[place] = doubtful(digest.hexdigest(), doubt)

    def _name(self, variables: Iterable[tuple[str, Any]]) -> list[str]:
        """Leaves these to be hashed on their own, and gives their names."""
        names = []
        for name, value in variables:
            way = f"{self._here} {name}".encode(errors="backslashreplace")
            self._waiting.append((hashlib.sha256(way).hexdigest(), value))
            names.append(name)
        return names

    def _describe_once(self, value: Any) -> _Described:
        kind = type(value)
        if kind in _ATOMS:
            return [value], ()
        if kind is tuple:  # whether two equal ones are one object is up to the interpreter
            return ([value], ()) if _is_flat(value) else ("tuple", value)
        if isinstance(value, np.dtype):
            return repr(value), ()
        if id(value) in self._seen:
            return self._seen[id(value)][0], ()
        if kind is not dict and kind is not list and (name := _installed_name(value)):
            return name, ()
        self._seen[id(value)] = self._here, value
        return self._describe_data(value) or self._describe_code(value) or self._reduce(value)

    def _describe_data(self, value: Any) -> _Described | None:
        kind = type(value)
        if kind is list or kind in _VIEWS:
            return (("list", list(value)), ()) if _is_flat(value) else ("list", value)
        if kind is dict or kind is types.MappingProxyType:
            return self._describe_dict(value)
        if kind is set or kind is frozenset:
            return "set", sorted(value, key=repr) if _is_plain(value) else value
        if isinstance(value, jax.Array) or (
            (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject
        ):
            return (str(value.dtype), value.shape, digest_of([value])), ()
        if is_jaxlos(kind) and hasattr(kind, "fingerprint"):
            if doubt_in(fingerprint := value.fingerprint()):
                raise TypeError("it holds something that cannot be identified")
            return fingerprint, (value.optimum, value.labels)
        is_log = isinstance(value, io.IOBase) and "r" not in str(getattr(value, "mode", "r"))
        if (is_log and "+" not in value.mode) or (
            kind.__module__ == "_thread" and kind.__name__ in _LOCKS
        ):
            return "nothing to read", ()
        return None

    def _describe_dict(self, mapping: Any) -> _Described:
        if self._here.endswith("/0") and len(mapping) <= _MOST_SETTINGS and _are_names(mapping):
            return ("settings", self._name(mapping.items())), ()
        if _is_flat(mapping):
            return ("dict", list(mapping)), (tuple(mapping.values()),)
        return "dict", mapping.items()

    def _describe_code(self, value: Any) -> _Described | None:
        if isinstance(value, types.FunctionType):
            return self._describe_function(value)
        if isinstance(value, types.CodeType):
            counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars
            return (value.co_code, value.co_exceptiontable, counts, names), value.co_consts
        if isinstance(value, types.MethodType):
            return "method", (value.__func__, value.__self__)
        if isinstance(value, types.ModuleType):
            return ("module", self._name(_public(vars(value)))), ()
        if isinstance(value, type):
            members = self._name(_members(value))
            return ("class", value.__name__, members), (type(value), *value.__bases__)
        if type(value) is property:
            return "property", (value.fget, value.fset)
        if type(value) is functools.cached_property:
            return "cached", (value.func,)
        if type(value).__name__ in _WRAPPERS and release_of(type(value).__module__):
            return type(value).__name__, (value.__wrapped__,)
        return None

    def _describe_function(self, function: types.FunctionType) -> _Described:
        code, variables = function.__code__, dict(_public(vars(function)))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                variables[f"cell {name}"] = cell.cell_contents
        home = function.__globals__.get("__name__")
        is_installed = (
            getattr(sys.modules.get(home or ""), "__dict__", None) is function.__globals__
        )
        release = release_of(home) if is_installed else None
        if not release:
            variables |= _used_by(code, function.__globals__)
        what = "function", release, self._name(variables.items())
        return what, (code, function.__defaults__, function.__kwdefaults__)

    def _reduce(self, value: Any) -> _Described:
        kind = type(value)
        reducer: Any = copyreg.dispatch_table.get(kind)
        saved = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(saved, str):  # pickle would only refer to it
            if "cython_function" not in kind.__name__ or "<locals>" in saved:
                pickle.dumps(value)
            release = release_of(pickle.whichmodule(value, saved))  # type: ignore[attr-defined]
            if release is None:
                raise TypeError("its name says nothing of what it holds")
            return (saved, release, getattr(value, "__module__", None)), ()
        maker, arguments, state, items, pairs = (*saved, None, None, None)[:5]
        names = None
        if type(state) is dict and _are_names(state):
            names, state = self._name(_without_caches(kind, state)), None
        return ("object", names), (
            kind,
            maker,
            arguments,
            state,
            [*(items or ())],
            [*(pairs or ())],
        )


def _is_flat(values: Iterable[Any]) -> bool:
    return _ATOMS.issuperset(map(type, values))


def _are_names(keys: Iterable[Any]) -> bool:
    return all(type(key) is str for key in keys)


def _is_plain(values: Iterable[Any]) -> bool:
    """Whether their reprs order them. The order within a set differs between processes."""
    return all(type(v) in _ATOMS or (type(v) is tuple and _is_plain(v)) for v in values)


def _installed_name(value: Any) -> tuple[str, ...] | None:
    """For a module, class or function of an installed package, as opposed to one that it made."""
    if isinstance(value, types.ModuleType):
        release = release_of(value.__name__)
        return (value.__name__, release) if release else None
    if not isinstance(value, type | types.FunctionType) and type(value).__name__ not in _WRAPPERS:
        return None
    home, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    if not (release := release_of(home)):
        return None
    found = functools.reduce(
        lambda o, n: getattr(o, n, None), name.split("."), sys.modules.get(home)
    )  # type: ignore[arg-type]
    if found is value or (isinstance(value, type) and not value.__flags__ & _HEAP_TYPE):
        # jaxlo's classes may move between its modules.
        return "jaxlo" if str(home).startswith("jaxlo.") else str(home), name, release
    return None


def _public(namespace: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((name, value) for name, value in list(namespace.items()) if not name.startswith("__"))


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """Python keeps its own notes in a class too, under special names."""
    for name, member in list(vars(kind).items()):
        is_method = isinstance(member, types.FunctionType | staticmethod | classmethod | property)
        if is_method or not name.startswith(("__", "_abc_")) or name == "__call__":
            yield name, member


def _without_caches(kind: type, state: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A library's object, such as a networkx graph, fills its caches when it is merely read."""
    for name, value in state.items():
        is_cached = isinstance(getattr(kind, name, None), functools.cached_property)
        if not ((is_cached or name.endswith("_cache__")) and release_of(kind.__module__)):
            yield name, value


def _used_by(code: types.CodeType, namespace: dict[str, Any]) -> dict[str, Any]:
    """The globals and modules that code uses. Of `module.name`, only that part of the module."""
    used: dict[str, Any] = {}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            used |= _used_by(inner, namespace)
    if _IMPORTS_ANYTHING.intersection(code.co_names):
        raise TypeError("it may import any module")
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        name = step.argval
        if step.opname == "IMPORT_NAME":
            level, parts = steps[place - 2].argval, steps[place - 1].argval
            full = importlib.util.resolve_name("." * level + name, namespace.get("__package__"))
            used[f"import {full}"] = _imported(full, parts)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in namespace:
            value = namespace[name]
            for later in (steps[i] for i in range(place + 1, len(steps))):
                if later.opname not in ("LOAD_ATTR", "LOAD_METHOD") or not _has(
                    value, later.argval
                ):
                    break
                name, value = f"{name}.{later.argval}", vars(value)[later.argval]
            used[f"global {name}"] = value
        elif step.opname == "LOAD_GLOBAL" and name in _SEES_ALL_GLOBALS:
            used |= {f"global {other}": value for other, value in _public(namespace)}
    return used


def _has(module: Any, name: str) -> bool:
    is_open = isinstance(module, types.ModuleType) and release_of(module.__name__) != STABLE
    return is_open and name in vars(module)


def _imported(name: str, parts: tuple[str, ...] | None) -> Any:
    """What an import inside a function will give, which may not have happened yet."""
    if release := release_of(name):
        return release
    try:
        return __import__(name, fromlist=parts or ())
    except ImportError:
        return None
