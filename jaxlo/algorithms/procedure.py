"""Pseudocode that can pause: a paper's loops and branches, run one short step at a time.

A statement is a function from state to state. The state's field `line` says which is next.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlo.algorithms.base import Buffered
from jaxlo.core import loops
from jaxlo.problems.landscape import Landscape

Statement = Callable[[Any], Any]
Condition = Callable[[Any], Array]
Block = Any  # a statement, one of the classes below, or a list of blocks


class Work(NamedTuple):
    """A costly statement. A step runs one, and then the bookkeeping that follows it."""

    statement: Statement


class If(NamedTuple):
    condition: Condition
    then: Block
    otherwise: Block = None


class While(NamedTuple):
    condition: Condition
    body: Block


class Repeat(NamedTuple):
    """With no condition, until the ledger stops the run."""

    body: Block
    until: Condition | None = None


class _Jump(NamedTuple):
    target: int
    unless: Condition | None = None


class Procedural(Buffered):
    """An algorithm that is given as pseudocode. Its `init` ends with `begun`."""

    @abstractmethod
    def procedure(self, problem: Landscape) -> Block:
        """It must never end, and every path round a loop must have a statement."""

    def begun(self, problem: Landscape, state: Any) -> Any:
        return state._replace(line=_next_line(_flattened(self.procedure(problem), 0), 0, state))

    def step(self, problem: Landscape, state: Any) -> Any:
        lines = _flattened(self.procedure(problem), 0)
        # A statement that stands in several lines is compiled once.
        places: dict[Any, list[int]] = {}
        for number, line in enumerate(lines):
            if not isinstance(line, _Jump):
                places.setdefault(line, []).append(number)

        def is_due(line: Any, state: Any) -> Array:
            return jnp.any(jnp.stack([state.line == number for number in places[line]]))

        def run(line: Any) -> Statement:
            def and_move_on(before: Any) -> Any:
                state = (line.statement if isinstance(line, Work) else line)(before)
                *others, last = places[line]
                following = _next_line(lines, last + 1, state)
                for number in others:
                    own = _next_line(lines, number + 1, state)
                    following = jnp.where(before.line == number, own, following)
                return state._replace(line=following)

            return and_move_on

        works = [line for line in places if isinstance(line, Work)]
        choice = sum(is_due(work, state) * (i + 1) for i, work in enumerate(works)) - 1
        state = loops.one_of(jnp.int32(choice), list(map(run, works)), state)
        for line in (line for line in places if not isinstance(line, Work)):
            state = loops.when(is_due(line, state), run(line), state)
        return state


def _flattened(block: Block, first: int) -> list[Any]:
    """Statements and jumps, numbered from `first` on."""
    match block:
        case None:
            return []
        case list():
            lines: list[Any] = []
            for part in block:
                lines += _flattened(part, first + len(lines))
            return lines
        case If(condition, then, otherwise):
            yes = _flattened(then, first + 1)
            no = _flattened(otherwise, middle := first + len(yes) + 2)
            return [_Jump(middle, condition), *yes, _Jump(middle + len(no)), *no]
        case While(condition, body):
            lines = _flattened(body, first + 1)
            return [_Jump(first + len(lines) + 2, condition), *lines, _Jump(first)]
        case Repeat(body, until):
            return [*_flattened(body, first), _Jump(first, until)]
    return [block]


def _next_line(lines: list[Any], number: int, state: Any) -> Array:
    """int32 []: the statement that is reached from this line."""
    jump = lines[number]
    if not isinstance(jump, _Jump):
        return jnp.int32(number)
    target = _next_line(lines, jump.target, state)
    if jump.unless is None:
        return target
    return jnp.where(jump.unless(state), _next_line(lines, number + 1, state), target)
