"""Discrete optimisation with linkage learning, in JAX."""

import importlib
import time
from typing import TYPE_CHECKING, Any

from jaxlo.core.errors import InputError

if TYPE_CHECKING:
    from jaxlo import algorithms, analysis, interop, linkage, operators, problems
    from jaxlo.engine.search import Search
    from jaxlo.engine.solve import solve
    from jaxlo.formats.load import load
    from jaxlo.storage.result import Result
    from jaxlo.storage.result_file import load_result

__version__ = "0.1.0"
_IMPORTED_AT = time.time()  # a file that is edited later may not be the code that runs
__all__ = [
    "InputError",
    "Result",
    "Search",
    "algorithms",
    "analysis",
    "interop",
    "linkage",
    "load",
    "load_result",
    "operators",
    "problems",
    "solve",
]

# Names are imported on first use, so that `jaxlo --help` does not wait for JAX.
_HOMES = {
    "Result": "storage.result",
    "Search": "engine.search",
    "solve": "engine.solve",
    "load": "formats.load",
    "load_result": "storage.result_file",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxlo.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxlo.{name}")
    raise AttributeError(f"module 'jaxlo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
