"""Compiled programs in the cache. One that is found is not traced, lowered or compiled.

A `name` must say all that its entry depends on, beside the machine and JAX.
"""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from jax import monitoring
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxlo.storage import cache, setting

T = TypeVar("T")

_FOUND_BY_JAX = "/jax/compilation_cache/cache_hits"  # in a cache that the user has given it


def program(name: str, make: Callable[[], Any], trees: tuple[Any, Any], device: Any) -> Any:
    """`make()`. The structures of its arguments and results are not stored, but given."""
    events: list[str] = []

    def note(event: str, **_: Any) -> None:
        events.append(event)

    def save(made: Any) -> bytes:
        if _FOUND_BY_JAX in events:
            raise ValueError("a program that JAX has loaded would be saved without its code")
        return serialize(made)[0]

    def load(stored: bytes) -> Any:
        return deserialize_and_load(stored, *trees, device.client, [device])

    key = f"program {name} {setting.software()} {setting.hardware(device)}"
    monitoring.register_event_listener(note)
    try:
        return _kept(key, make, save, load)
    finally:
        monitoring.unregister_event_listener(note)


def fact(name: str | None, find: Callable[[], T]) -> T:
    """`find()`, for what else takes tracing to find out. With no name it is not kept."""
    if name is None:
        return find()
    return _kept(f"fact {name} {setting.software()}", find, pickle.dumps, pickle.loads)


def _kept(
    key: str, make: Callable[[], T], save: Callable[[T], bytes], load: Callable[[bytes], T]
) -> T:
    if (stored := cache.read(key)) is not None:
        with contextlib.suppress(Exception):  # then it is made again, and replaced
            return load(stored)
    made = make()
    try:
        content = save(made)
    except Exception:  # such as a program that calls Python
        return made
    cache.write(key, content)
    return made
