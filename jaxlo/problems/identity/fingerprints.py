"""Hashes that tell one problem from another, the same in every process.

Where a part cannot be identified, the hash of the rest is `doubtful`: it equals no other, not even
its own next one, and names that part. So does each hash that is made from it.
"""

import hashlib
import uuid
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_LENGTH = 64
_DOUBT = ", but for "


def digest_of(parts: Iterable[Any]) -> str:
    """Of arrays, and of other values by their repr."""
    digest, doubt = hashlib.sha256(), None
    for part in parts:
        if isinstance(part, str) and doubt_in(part):
            part, doubt = trusted(part), doubt or doubt_in(part)
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if isinstance(part, np.ndarray | np.generic | jax.Array):
            array = np.ascontiguousarray(part)
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(part).encode())
    return doubtful(digest.hexdigest(), doubt)


def doubtful(digest: str, part: str | None) -> str:
    return f"{digest}{_DOUBT}{part} {uuid.uuid4().hex}" if part else digest


def doubt_in(digest: str) -> str | None:
    """What could not be identified, if anything."""
    return digest[_LENGTH + len(_DOUBT) :].rpartition(" ")[0] if _is_doubtful(digest) else None


def trusted(digest: str) -> str:
    """The hash of the rest, for a user who vouches for the part."""
    return digest[:_LENGTH] if _is_doubtful(digest) else digest


def _is_doubtful(text: str) -> bool:
    return text.startswith(_DOUBT, _LENGTH)
