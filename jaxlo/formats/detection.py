"""The formats, and which one a file is in. Each reader says how sure it is, and the surest wins."""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

from jaxlo.formats import (
    dimacs,
    edges,
    graphs,
    knapsack,
    libraries,
    matrices,
    nk,
    opb,
    orlibrary,
    qubos,
    routing,
    sndlib,
)
from jaxlo.formats.entries import Instances
from jaxlo.formats.evidence import Claim, Outline, Sure
from jaxlo.formats.source import Source
from jaxlo.problems.base import Problem


class Format(NamedTuple):
    read: Callable[[Source], Problem | Instances]
    claim: Callable[[Outline], Claim | None] = lambda _: None  # such a format is declared, or named
    suffixes: str = ""


FORMATS = {
    "maxcut": Format(graphs.read_maxcut, graphs.claim_maxcut, ".mc .maxcut .rud .rudy .gset"),
    "edges": Format(edges.read_edges, edges.claim_edges, ".edges .edgelist .el"),
    "edges-summed": Format(functools.partial(edges.read_edges, repeats="summed")),
    "edges-once": Format(functools.partial(edges.read_edges, repeats="once")),
    "dimacs": Format(dimacs.read_dimacs),
    "mtx": Format(matrices.read_mtx, matrices.claim_mtx, ".mtx"),
    "adjacency": Format(matrices.read_adjacency, matrices.claim_adjacency),
    "nk": Format(nk.read_nk, nk.claim_nk, ".nk"),
    "ising": Format(graphs.read_ising, graphs.claim_ising),
    "cnf": Format(dimacs.read_cnf, dimacs.claim_cnf, ".cnf"),
    "wcnf": Format(dimacs.read_wcnf, dimacs.claim_wcnf, ".wcnf"),
    "sparse": Format(graphs.read_sparse, graphs.claim_sparse, ".sparse .qubo .bq .bqp .coo"),
    "qubo": Format(qubos.read_qubo, qubos.claim_qubo, ".qubo .coo .bq"),
    "matrix": Format(matrices.read_matrix, matrices.claim_matrix, ".qubo"),
    "bqp": Format(libraries.read_bqp, libraries.claim_bqp),
    "coo": Format(qubos.read_coo),
    "spins": Format(qubos.read_spins, qubos.claim_spins, ".coo .ising"),
    "knapsack": Format(knapsack.read_knapsack, knapsack.claim_knapsack, ".kp"),
    "pisinger": Format(libraries.read_pisinger, libraries.claim_pisinger),
    "routing": Format(routing.read_routing, routing.claim_routing),
    "sndlib": Format(sndlib.read_sndlib),
    "opb": Format(opb.read_opb, opb.claim_opb, ".opb"),
    "mknap": Format(orlibrary.read_mknap, orlibrary.claim_mknap),
    "scp": Format(orlibrary.read_scp, orlibrary.claim_scp),
    "gap": Format(orlibrary.read_gap, orlibrary.claim_gap),
}

_GRAPHS = ("maxcut", "edges", "edges-summed", "edges-once")
# The formats that a file can declare, and the reader for each other name that suits such a file.
_ALSO_NAMED: dict[str, dict[str, str]] = {
    "dimacs": dict.fromkeys(_GRAPHS[:2], "dimacs"),
    "mtx": dict.fromkeys((*_GRAPHS[:2], "adjacency"), "mtx")
    | dict.fromkeys(("qubo", "sparse", "matrix"), "matrix"),
    "coo": {"qubo": "coo", "spins": "coo"} | {name: name for name in _GRAPHS},
    **{name: {} for name in ("cnf", "wcnf", "qubo", "sndlib")},
}
_UNMARKED = ("mknap", "scp", "gap")  # numbers alone, which other formats may seem to fit
_HOW = "with --format, or format= in Python"

_log = logging.getLogger("jaxlo")


def detect(source: Source) -> tuple[str, str]:
    """The format, and advice to add if its reader refuses the file."""
    outline = Outline(source)
    if {".con", ".lfl"} & outline.suffixes:
        raise source.error(None, "a routing problem is given by its .net file")
    if not outline.top:
        raise source.error(None, "the file holds no numbers")
    if (declared := _declared(outline)) in _ALSO_NAMED:
        return declared, ""
    if declared and outline.dimacs_start:
        raise source.error(
            outline.dimacs_start.line,
            f"the format {declared!r} is not one of {', '.join(_ALSO_NAMED)}",
        )
    line = (outline.head or outline.top)[0].line
    claims = {name: claim for name, one in FORMATS.items() if (claim := one.claim(outline))}
    if not claims:
        raise source.error(
            outline.top[0].line,
            f"this is not how any known format begins; name one of {', '.join(FORMATS)}",
        )
    ranks = {name: _rank(outline, name, claim) for name, claim in claims.items()}
    best = [name for name in claims if ranks[name] == max(ranks.values())]
    sure, is_named = ranks[best[0]]
    if len(best) > 1 and sure > Sure.FLAWED:
        readings = " or ".join(claims[name].reading for name in best)
        raise source.error(
            line, f"this could be {readings}; name the format {' or '.join(best)} {_HOW}"
        )
    if claims[best[0]].notice and not is_named:
        _log.info("%s %s", source.path, claims[best[0]].notice)
    rivals = {name: claims[name].reading for name in _UNMARKED if name in claims}
    if sure <= Sure.LIKELY and ranks.get("edges", (0,))[0] > Sure.FLAWED:
        rivals["edges"] = "an edge list"
    rivals.pop(best[0], None)
    return best[0], "".join(
        f". If it is {reading}, name the format {name} {_HOW}" for name, reading in rivals.items()
    )


def confirm(source: Source, named: str) -> str:
    """The reader for a format that the user names. A file's own word on its format still holds."""
    declared = _declared(Outline(source))
    if declared not in _ALSO_NAMED or declared == named:
        return named
    if named not in _ALSO_NAMED[declared]:
        raise source.error(None, f"it says that its format is {declared}, so it is not {named}")
    return _ALSO_NAMED[declared][named]


def _declared(outline: Outline) -> str | None:
    """The format that the file itself names."""
    if sndlib.is_sndlib(outline.source):
        return "sndlib"
    if matrices.market_banner(outline.source):
        return "mtx"
    named = outline.dimacs_start and dimacs.declared_format(outline.dimacs_start)
    return named or ("coo" if qubos.declared_vartype(outline.source) else None)


def _rank(outline: Outline, name: str, claim: Claim) -> tuple[Sure, bool]:
    """A suffix makes a possible reading likely, and breaks ties."""
    is_named = bool(outline.suffixes & set(FORMATS[name].suffixes.split()))
    return Sure.LIKELY if is_named and claim.sure == Sure.POSSIBLE else claim.sure, is_named
