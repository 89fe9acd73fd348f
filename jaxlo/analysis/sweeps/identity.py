"""A cell's name: a hash of all that the user decides about it, the same in every release."""

import dataclasses
import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxlo.algorithms.settings import has_own_code
from jaxlo.problems.base import Problem
from jaxlo.problems.identity.fingerprints import digest_of, doubt_in, trusted
from jaxlo.problems.identity.former_digests import class_digests, function_digest
from jaxlo.problems.identity.object_digests import object_digest
from jaxlo.problems.identity.packages import is_jaxlos
from jaxlo.problems.landscape import Landscape

NAME_LENGTH = 20


class Known(NamedTuple):
    """What something is known by, and what that leaves out."""

    by: Any
    doubt: str | None = None


class Names(NamedTuple):
    """Of one cell, or the parts that its algorithm or its instances give to them."""

    present: Known
    released: Known  # in release 0.1
    oldest: Known


def cell_names(
    algorithm: Names, largest_population: int | None, instances: Names, arguments: dict[str, Any]
) -> Names:
    def name(algorithm: Known, instances: Known) -> Known:
        identity = [algorithm.by, largest_population, instances.by, arguments]
        text = json.dumps(identity, sort_keys=True, default=_whole_repr)
        return Known(digest_of([text])[:NAME_LENGTH], algorithm.doubt or instances.doubt)

    return Names(*map(name, algorithm, instances))


def instance_names(instances: Sequence[str | Problem], label: str) -> Names:
    present = [p if isinstance(p, str) else p.fingerprint() for p in instances]
    former = [
        (not isinstance(p, str) and cast(Landscape, p).former_fingerprint()) or now
        for p, now in zip(instances, present, strict=True)
    ]

    def known(digests: list[str]) -> Known:
        pairs = zip(instances, digests, strict=True)
        sources = [p if isinstance(p, str) else [trusted(d), p.optimum] for p, d in pairs]
        return Known(sources, next(filter(None, map(doubt_in, digests)), None))

    return Names(_labelled(known(present), label), known(former), known(former))


def preset_names(name: str, settings: dict[str, Any]) -> Names:
    return Names(*[Known([name, settings])] * len(Names._fields))


def algorithm_names(algorithm: Any, label: str) -> Names:
    """One of jaxlo's is known by the settings that differ; the user's own by all that it holds."""
    kind = type(algorithm)
    if not has_own_code(algorithm):
        settings = ((f, getattr(algorithm, f.name)) for f in dataclasses.fields(algorithm))
        known = Known([kind.__name__, {f.name: v for f, v in settings if v != f.default}])
        methods = json.loads(Path(__file__).with_name("former_methods.json").read_bytes())
        return Names(known, known, Known([repr(algorithm), *methods.get(kind.__name__, ())]))
    if is_jaxlos(kind):  # with a part of the user's, which no earlier release took
        digest = object_digest(algorithm)
        return Names(
            *[_labelled(Known(trusted(digest), doubt_in(digest)), label)] * len(Names._fields)
        )
    digest, (members, doubt) = object_digest(algorithm), class_digests(algorithm)
    plain = (f for name, f in vars(kind).items() if inspect.isfunction(f) and name[:2] != "__")
    return Names(
        _labelled(Known(trusted(digest), doubt_in(digest)), label),
        Known([repr(algorithm), *members], doubt),
        Known([repr(algorithm), *(trusted(function_digest(f)) for f in plain)], doubt),
    )


def _labelled(known: Known, label: str) -> Known:
    """Two things that differ only in what cannot be identified are told apart by their labels."""
    return known._replace(by=[known.by, label]) if known.doubt else known


def _whole_repr(value: Any) -> str:
    """NumPy leaves out the middle of a long array."""
    return object_digest(value) if "..." in repr(value) else repr(value)
