"""The states of ended runs, kept for the next call with the same program.

Making a state takes longer than many short runs do, and a new run overwrites all that it reads.
"""

import threading
from typing import Any

import jax

_MOST_BYTES = 2**25  # of all together

_spares: list[tuple[Any, Any, int]] = []  # a program, a state and its bytes; the oldest first
_lock = threading.Lock()


def take(program: Any) -> Any:
    """A state, or None."""
    with _lock:
        places = [place for place, spare in enumerate(_spares) if spare[0] is program]
        return _spares.pop(places[-1])[1] if places else None


def keep(program: Any, state: Any) -> None:
    size = sum(array.nbytes for array in jax.tree.leaves(state))
    if size > _MOST_BYTES:
        return
    with _lock:
        _spares.append((program, state, size))
        while sum(spare[2] for spare in _spares) > _MOST_BYTES:
            del _spares[0]
