"""Hashes that tell one problem from another, the same in every process."""

import contextlib
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 6
_Names = Callable[[types.CodeType], Iterable[str]]  # of the globals to look into


def digest_of(parts: Iterable[Any]) -> str:
    """Of arrays, and of other values by their repr."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if isinstance(part, np.ndarray | np.generic | jax.Array):
            array = np.ascontiguousarray(part)
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


def function_digest(function: Any) -> str:
    """Of a Python function's source, and of the plain data and the helpers that it names."""
    return _digest(function, lambda code: code.co_names)


def member_digests(kind: type) -> Iterator[str]:
    """Of each method, property and constant that a class itself defines."""
    fields = getattr(kind, "__dataclass_fields__", ())
    for name, member in vars(kind).items():
        is_generated = name.startswith(("__", "_abc_")) and name != "__post_init__"
        if not is_generated and name not in fields:
            wrapped = (getattr(member, inner, None) for inner in ("fget", "__func__"))
            is_cached = isinstance(member, functools.cached_property)
            inner = member.func if is_cached else next(filter(None, wrapped), member)
            yield _digest(inner, _globals)


def _digest(value: Any, names: _Names) -> str:
    return digest_of(_parts(value, getattr(value, "__module__", None), _DEEPEST, names))


def _globals(code: types.CodeType) -> list[str]:
    """Unlike `co_names` this has no attributes, which may share a name with a script's variable."""
    loads = (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    return list(dict.fromkeys(loads))


def _parts(value: Any, module: str | None, depth: int, names: _Names) -> Iterable[Any]:
    inner: Iterable[Any] = ()
    if isinstance(value, bool | int | float | str | bytes | np.generic | jax.Array):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.shape if value.dtype.hasobject else value
    elif isinstance(value, list | tuple | dict):
        inner = value.items() if isinstance(value, dict) else value
    elif isinstance(value, functools.partial):
        module = getattr(value.func, "__module__", None)
        inner = (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        inner = (value.__func__, getattr(value.__self__, "__dict__", None))
    elif isinstance(value, types.FunctionType):
        if value.__module__ == module:
            try:
                yield inspect.getsource(value)
            except (OSError, SyntaxError):
                yield value.__code__.co_code
                yield [c for c in value.__code__.co_consts if isinstance(c, int | float | str)]
            inner = _named_by(value, names)
    elif depth == _DEEPEST:
        yield getattr(value, "__name__", type(value).__name__)
        inner = (type(value).__call__, getattr(value, "__dict__", None))
    for item in inner if depth else ():
        yield from _parts(item, module, depth - 1, names)


def _named_by(function: types.FunctionType, names: _Names) -> list[Any]:
    codes, found = [function.__code__], [function.__defaults__, function.__kwdefaults__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        found += [function.__globals__.get(name) for name in names(code)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            found.append(cell.cell_contents)
    return found
