"""`load`: a file or a spec to a problem."""

import contextlib
import gc
import logging
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxlo.errors import FileError, InputError, check_choice
from jaxlo.formats.detection import detect
from jaxlo.formats.dimacs import read_cnf, read_dimacs_graph, read_qubo, read_wcnf
from jaxlo.formats.edges import read_edges
from jaxlo.formats.graphs import read_ising, read_maxcut, read_sparse
from jaxlo.formats.knapsack import read_knapsack
from jaxlo.formats.libraries import Instances, read_bqp, read_pisinger
from jaxlo.formats.matrices import read_mtx
from jaxlo.formats.nk import read_nk
from jaxlo.formats.routing import read_routing
from jaxlo.formats.script import is_script
from jaxlo.formats.sndlib import read_sndlib
from jaxlo.formats.source import Source
from jaxlo.formats.specs import GENERATORS, from_spec
from jaxlo.problems.base import Problem

READERS: dict[str, Callable[[Source], Problem | Instances]] = {
    "maxcut": read_maxcut,
    "edges": read_edges,
    "nk": read_nk,
    "ising": read_ising,
    "cnf": read_cnf,
    "wcnf": read_wcnf,
    "sparse": read_sparse,
    "qubo": read_qubo,
    "knapsack": read_knapsack,
    "routing": read_routing,
    "sndlib": read_sndlib,
    "dimacs": read_dimacs_graph,
    "mtx": read_mtx,
    "bqp": read_bqp,
    "pisinger": read_pisinger,
}
_SPEC = re.compile(r"[\w-]+:[^/\\]*")

_log = logging.getLogger("jaxlo")


def load(
    source: str | os.PathLike[str], format: str | None = None, *, capacity: float | None = None
) -> Problem:
    """A problem from an instance file, or from a spec such as "trap:n=640".

    The file's content decides its format, unless `format` names one. `capacity` is for the
    links of an SNDlib network that have none.

    >>> load("hiff:n=8").optimum
    32
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a spec, not {type(source).__name__}")
    if format is not None:
        check_choice("format", format, READERS)
    if capacity is not None and not (
        isinstance(capacity, numbers.Real) and 0 < capacity < math.inf
    ):
        raise InputError(f"capacity must be a positive number, not {capacity!r}")
    path = Path(source)
    is_spec = isinstance(source, str) and (source in GENERATORS or _SPEC.fullmatch(source))
    if is_spec and not os.path.isfile(path):
        if format is not None or capacity is not None:
            raise InputError(f"{source} is a spec, and only a file has a format or a capacity")
        return from_spec(str(source))
    if is_script(str(source)) and path.suffix != ".py":
        raise InputError(
            f"{source} names a Python object, which only the commands solve, evaluate and hops "
            "take. In Python, pass the Problem itself"
        )
    text = Source(path)
    try:
        with _collector_paused():
            format = format or detect(text, READERS)
            if capacity is not None and format != "sndlib":
                raise InputError(f"only the format sndlib takes a capacity, and this is {format}")
            problem = READERS[format](text) if capacity is None else read_sndlib(text, capacity)
        if isinstance(problem, Problem):
            return problem.replace(name=path.name)
        if len(problem) > 1:
            _log.warning("%s holds %d instances, and the first is taken.", path, len(problem))
        return problem[0]().replace(name=path.name + "#1" * (len(problem) > 1))
    except InputError as error:
        if isinstance(error, FileError):
            raise
        raise text.error(None, str(error)) from None


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows hold no cycles, and searching millions of them for some takes a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
