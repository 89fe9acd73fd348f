"""The reader for SNDlib's native format, as a WP_LFL instance. A link is two opposite arcs."""

import itertools
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxlo.formats.source import Source, number_array, shown
from jaxlo.problems.base import Problem
from jaxlo.problems.structured.network import MOST_CANDIDATES, MOST_NODES, Network, Route
from jaxlo.problems.structured.routing import routing

_TOKEN = re.compile(r"[()]|[^\s();]+")


class _Item(NamedTuple):
    """A word, or a list in parentheses."""

    line: int
    word: str
    inside: list["_Item"]


def is_sndlib(source: Source) -> bool:
    return (
        re.search(r"^\s*(\?SNDlib|NODES[\s;]*\()", source.text[:10_000], re.MULTILINE) is not None
    )


def read_sndlib(source: Source, capacity: float | None = None) -> Problem:
    """`capacity` is for the links that have none installed."""
    sections = _sections(source)
    nodes = _numbered(source, [item for item in sections["NODES"] if item.word], "node")
    if len(nodes) > MOST_NODES:
        raise source.error(None, f"there are {len(nodes)} nodes, and the limit is {MOST_NODES}")
    links = list(_records(source, sections["LINKS"], "( ....(", "link"))
    wanted = list(_records(source, sections["DEMANDS"], "( ...", "demand"))
    edges, demands = (
        [_ends(source, record[1], nodes) for record in records] for records in (links, wanted)
    )
    seen: set[frozenset[int]] = set()
    capacities = []
    for (name, _, installed, *_), edge in zip(links, edges, strict=True):
        if frozenset(edge) in seen:
            raise source.error(name.line, "another link joins the same two nodes; merge them")
        seen.add(frozenset(edge))
        if not (amount := source.amount(name.line, installed.word, "a capacity") or capacity):
            raise source.error(
                name.line,
                f"link {name.word} has no capacity; give one for all such links with "
                "--capacity, or capacity= in jaxlo.load",
            )
        capacities.append(amount)
    volumes = [_volume(source, unit, value) for _, _, unit, value, _ in wanted]
    arcs = np.array(edges + [edge[::-1] for edge in edges])
    network = Network(
        list(nodes), arcs, number_array(capacities * 2), np.array(demands), number_array(volumes)
    )

    numbers = _numbered(source, [record[0] for record in links], "link")
    edge_of = {name: edges[number] for name, number in numbers.items()}
    names = _numbered(source, [record[0] for record in wanted], "demand")
    admissible = {}
    for name, paths in _records(source, sections.get("ADMISSIBLE_PATHS", []), "(", "list of paths"):
        if name.word not in names:
            raise source.error(name.line, f"there is no demand {name.word}")
        records = _records(source, paths.inside, "(", "path")
        admissible[name.word] = [
            _route(source, path, demands[names[name.word]], edge_of) for _, path in records
        ]
    candidates = []
    for (name, *_, limit), ends in zip(wanted, demands, strict=True):
        most = (
            None
            if limit.word == "UNLIMITED"
            else source.whole(name.line, limit.word, "a path length", 1, 10**9)
        )
        routes = admissible.get(name.word) or network.candidates(*ends, most)
        routes = sorted(
            (route for route in routes if most is None or len(route) <= most + 1), key=len
        )
        if not 0 < len(routes) <= MOST_CANDIDATES:
            raise source.error(
                name.line,
                f"demand {name.word} has {len(routes)} routes, not 1 to {MOST_CANDIDATES}",
            )
        candidates.append(routes)
    return routing(network, candidates).replace(labels=tuple(names))


def _volume(source: Source, unit: _Item, value: _Item) -> int | float:
    """The routing unit times the value. As decimals, so that 3 times 0.1 stays short."""
    size = source.amount(unit.line, unit.word, "a routing unit")
    count = source.amount(value.line, value.word, "a volume")
    if not size:
        raise source.error(unit.line, "a routing unit cannot be 0")
    if isinstance(size * count, int):
        return size * count
    return float(Decimal(repr(size)) * Decimal(repr(count)))


def _sections(source: Source) -> dict[str, list[_Item]]:
    stack: list[_Item] = [_Item(0, "", [])]
    for line, text in enumerate(source.lines(), 1):
        for token in _TOKEN.findall("" if text.lstrip().startswith("?") else text):
            if token == ")" and len(stack) == 1:
                raise source.error(line, "this ) closes nothing")
            if token == ")":
                stack.pop()
                continue
            stack[-1].inside.append(item := _Item(line, token.strip("("), []))
            stack += [item] * (token == "(")
    if len(stack) > 1:
        raise source.error(stack[-1].line, "this ( is never closed; is the file cut off?")
    top, sections = stack[0].inside, {}
    for name, content in itertools.pairwise(top):
        if name.word and not content.word:
            if name.word in sections:
                raise source.error(name.line, f"the section {name.word} comes twice")
            sections[name.word] = content.inside
    for needed in ("NODES", "LINKS", "DEMANDS"):
        if not sections.get(needed):
            raise source.error(None, f"the section {needed} is missing or empty")
    return sections


def _records(source: Source, items: list[_Item], form: str, what: str) -> Iterator[list[_Item]]:
    """Runs of a name followed by `form`, in which ( is a list and . is a word."""
    lists = [False, *(mark == "(" for mark in form.replace(" ", ""))]
    for start in range(0, len(items), len(lists)):
        record = items[start : start + len(lists)]
        if [not item.word for item in record] != lists:
            raise source.error(record[0].line, f"this {what} has too few or too many fields")
        yield record


def _numbered(source: Source, names: list[_Item], what: str) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for name in names:
        if name.word in numbers:
            raise source.error(name.line, f"the {what} {shown(name.word)} is given twice")
        numbers[name.word] = len(numbers)
    return numbers


def _ends(source: Source, pair: _Item, nodes: dict[str, int]) -> tuple[int, int]:
    words = [item.word for item in pair.inside]
    if len(words) != 2 or words[0] == words[1] or not set(words) <= set(nodes):
        raise source.error(
            pair.line, f"expected two different known nodes, but found {shown(' '.join(words))}"
        )
    return nodes[words[0]], nodes[words[1]]


def _route(
    source: Source, path: _Item, ends: tuple[int, int], edge_of: dict[str, tuple[int, int]]
) -> Route:
    route = [ends[0]]
    for link in path.inside:
        onward = set(edge_of.get(link.word, ())) - {route[-1]}
        if len(onward) != 1 or onward & set(route):
            raise source.error(
                link.line, f"the link {shown(link.word)} does not continue this path"
            )
        route += onward
    if route[-1] != ends[1]:
        raise source.error(path.line, "this path does not end at its demand's target")
    return tuple(route)
