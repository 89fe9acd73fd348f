"""Control flow and memory access for code that is written once, for one run.

On their own these are plain `lax` loops and slices. Inside `lockstep` the same code drives many
runs: all share each loop's trip count, and a run with nothing to do is masked. A large buffer
must only ever change through `store`; it is then masked at the write, and no loop has to
select over all of it.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlo.core.xla import read_now

T = TypeVar("T")
Index = Array | int

RUNS = "runs"
_BUSY_GENES = 2**22  # of all the candidates in one operation: enough to outweigh its launch
_LEAST_BREADTH, _MOST_BREADTH = 16, 256
_SUMMED_AT_ONCE, _SUMMED_BY_ONE_RUN = 512, 16


class _Trace(threading.local):
    """What the code being traced on this thread needs to know about its run."""

    active: Array | None = None  # bool []; None outside `lockstep`
    axes: tuple[str, ...] = (RUNS,)  # all that share the trip counts
    # id of a value -> (the value, the buffer that it still equals in every masked run)
    origins: dict[int, tuple[Any, Any]]


_trace = _Trace()


def lockstep(function: Callable[..., T], in_axes: Any = 0) -> Callable[..., T]:
    """`jax.vmap` for a function built from this module's loops."""

    def run(*args: Any) -> T:
        _trace.origins = {}
        try:
            with _masked_by(jnp.bool_(True)):
                return function(*args)
        finally:
            _trace.origins = {}

    return jax.vmap(run, in_axes=in_axes, axis_name=RUNS)


def side_by_side(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.vmap` within a run in lockstep. The function must not store into outer buffers."""
    name = f"{RUNS}{len(_trace.axes)}"

    def inner(*args: Any) -> T:
        outer, _trace.axes = _trace.axes, (*_trace.axes, name)
        try:
            return function(*args)
        finally:
            _trace.axes = outer

    return jax.vmap(inner, axis_name=name)


def breadth(genes: int) -> int:
    """How many candidates of this size to work on at once, here. It must change no result."""
    if not in_lockstep():
        return 1
    runs, *others = map(lax.axis_size, _trace.axes)
    fitting = 1 << max((_BUSY_GENES // (runs * genes)).bit_length() - 1, 0)
    return max(min(max(fitting, _LEAST_BREADTH), _MOST_BREADTH) // math.prod(others), 1)


def in_lockstep() -> bool:
    """Whether fixed-size array work is cheaper here than a loop whose length depends on the run."""
    return _trace.active is not None


def active() -> Array:
    """bool []: False in a run whose present work will be thrown away."""
    return jnp.bool_(True) if _trace.active is None else _trace.active


def runs_where(condition: Array) -> Array:
    """int32 []: how many runs meet the condition."""
    count = (condition & active()).astype(jnp.int32)
    return lax.psum(count, RUNS) if in_lockstep() else count


def spread(function: Callable[..., T]) -> Callable[..., T]:
    """For a loop whose state is a tuple: `function` takes its entries as named arguments."""
    return lambda *arguments: function(*arguments[:-1], *arguments[-1])


def _while(condition: Callable[..., Array], body: Callable[..., Any], *state: Any) -> Any:
    return lax.while_loop(spread(condition), spread(body), state)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    if not in_lockstep():
        return lax.while_loop(condition, body, carry)

    def advance(going: Array, old: T) -> tuple[Array, T]:
        new = _run_masked(going, body, old)
        return going & condition(new), new

    _, done = _while(lambda going, _: _any_run(going), advance, active() & condition(carry), carry)
    return _inherit(done, carry)


def for_range(
    start: Index,
    stop: Index,
    body: Callable[[Array, T], T],
    carry: T,
    proceed: Callable[[T], Array] | None = None,
) -> T:
    """Run `body(i, carry)` for int32 i in [start, stop), as long as `proceed(carry)` holds.

    Runs with one `start` share their i, so what they read at i stays a slice and not a gather.
    """
    first, last = jnp.int32(start), jnp.int32(stop)

    def unfinished(i: Array, carry: T) -> Array:
        return i < last if proceed is None else (i < last) & proceed(carry)

    if not in_lockstep():
        _, done = _while(unfinished, lambda i, carry: (i + 1, body(i, carry)), first, carry)
        return done

    def advance(i: Array, going: Array, old: T) -> tuple[Array, Array, T]:
        new = _run_masked(going, lambda carry: body(i, carry), old)
        return i + 1, going & unfinished(i + 1, new), new

    going = active() & unfinished(first, carry)
    *_, done = _while(lambda _, going, __: _any_run(going), advance, first, going, carry)
    return _inherit(done, carry)


def repeat(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """`for_range` with a fixed length. A GPU runs it without asking the host when to end."""
    return _unmasked_loop(lambda turn, _: turn < count, body, carry)


def while_any(condition: Callable[[Array, T], Array], body: Callable[[Array, T], T], carry: T) -> T:
    """Run `body(i, carry)` while `condition(i, carry)` holds: in lockstep, in any of the runs.

    It spares `while_loop`'s masking, for a body that does no harm to a run that has finished.
    """
    return _unmasked_loop(
        lambda turn, carry: _any_run(active() & condition(turn, carry)),
        body,
        carry,
    )


def _unmasked_loop(
    condition: Callable[[Array, T], Array], body: Callable[[Array, T], T], carry: T
) -> T:
    masked: list[bool] = []  # for each leaf: whether only `store` changes it

    def advance(turn: Array, old: T) -> tuple[Array, T]:
        new = body(turn, old)
        if in_lockstep():
            pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
            masked[:] = [_origin(after) is before for after, before in pairs]
        return turn + 1, new

    _, done = _while(condition, advance, jnp.int32(0), carry)
    _inherit(*(list(itertools.compress(jax.tree.leaves(t), masked)) for t in (done, carry)))
    return done


def settle(rounds: int, body: Callable[[T], T], carry: T) -> T:
    """Apply `body` until it changes nothing, and test that once in some rounds. For lockstep.

    A settled run needs no mask, so what all runs have in common is computed only once.
    """

    def advance(_: Array, carry: T) -> tuple[Array, T]:
        old = repeat(rounds - 1, lambda _, carry: body(carry), carry)
        new = body(old)
        changes = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), old, new))
        return _any_run(active() & jnp.any(jnp.stack(changes))), new

    _, done = _while(lambda has_changed, _: has_changed, advance, jnp.bool_(True), carry)
    return done


def each(function: Callable[..., T], *rows: Array) -> T:
    """`function` of each row of some arrays: all at once in lockstep, and else in turn."""
    if in_lockstep():
        return side_by_side(function)(*rows)
    # Traced once, to learn the shapes.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(array[0] for array in rows))

    def fill(i: Array, results: list[Array]) -> list[Array]:
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *(load(a, i) for a in rows))
        return [store(result, i, row) for result, row in zip(results, found, strict=True)]

    empty = [jnp.zeros((len(rows[0]), *a.shape), a.dtype) for a in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(jax.tree.structure(shapes), for_range(0, len(rows[0]), fill, empty))


def when(condition: Array, body: Callable[[T], T], carry: T) -> T:
    """Run `body` once or not at all. Unlike `lax.cond`, this updates buffers in place."""
    return _on_ticket(condition.astype(jnp.int32), 1, body, carry)[1]


def either(condition: Array, if_true: Callable[[T], T], if_false: Callable[[T], T], carry: T) -> T:
    ticket, carry = _on_ticket(condition.astype(jnp.int32), 1, if_true, carry)
    return _on_ticket(ticket, 0, if_false, carry)[1]


def one_of(choice: Array, bodies: Sequence[Callable[[T], T]], carry: T) -> T:
    """Run `bodies[choice]`. In lockstep only the most wanted body runs, and the other runs wait.

    Call it in a loop. Waiting changes no result, and it keeps one run that needs a costly body
    from making all the others pay for it.
    """
    choice = choice.astype(jnp.int32)
    if in_lockstep():
        votes = jnp.stack([runs_where(choice == i) for i in range(len(bodies))])
        choice = jnp.where(choice == jnp.argmax(votes), choice, -1)
    # Handing the choice on tells XLA the bodies' order, which spares it copies of their buffers.
    for i, body in enumerate(bodies):
        choice, carry = _on_ticket(choice, i, body, carry)
    return carry


def _on_ticket(ticket: Array, number: int, body: Callable[[T], T], carry: T) -> tuple[Array, T]:
    """A loop that runs once if the ticket has this number, and voids it."""
    if not in_lockstep():
        return _while(
            lambda t, _: t == number, lambda _, c: (jnp.int32(-1), body(c)), ticket, carry
        )

    def once(ticket: Array, carry: T) -> tuple[Array, T]:
        called = ticket == number
        return jnp.where(called, -1, ticket), _run_masked(called, body, carry)

    ticket = jnp.where(active(), ticket, -1)
    ticket, done = _while(lambda ticket, _: _any_run(ticket == number), once, ticket, carry)
    return ticket, _inherit(done, carry)


def computed(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, worked out once for all that use it."""
    return read_now(function, *args)


def staged(function: Callable[..., T], *args: Any) -> T:
    """`computed` for one run. In lockstep it is worked out by each operation that uses it."""
    return function(*args) if in_lockstep() else read_now(function, *args)


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over a pytree of small arrays."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def load(buffer: Array | np.ndarray, *index: Index) -> Array:
    """`buffer[index]` for scalar indices. One that is out of range reads the last entry."""
    rest = buffer.shape[len(index) :]
    sizes = (1,) * len(index) + rest
    piece = lax.dynamic_slice(buffer, _corner(buffer, index), sizes, allow_negative_indices=False)
    return lax.reshape(piece, rest)


def load_run(buffer: Array, index: tuple[Index, ...], length: int) -> Array:
    """[length]: the entries along the last axis from `index` on."""
    sizes = (1,) * (buffer.ndim - 1) + (length,)
    piece = lax.dynamic_slice(buffer, _corner(buffer, index), sizes, allow_negative_indices=False)
    return lax.reshape(piece, (length,))


def gather(buffer: Array | np.ndarray, indices: Array) -> Array:
    """`buffer[indices]` for an array of indices, without JAX's checks on each of them."""
    unsigned = indices.astype(jnp.uint32)
    return (
        jnp.asarray(buffer).at[unsigned].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def add_at(totals: Array, indices: Array, values: Array) -> Array:
    """`totals` [m] with each of the values [k] added at its index, which must be in range."""
    return _combine_at(totals, indices, values, "add")


def min_at(least: Array, indices: Array, values: Array) -> Array:
    """The same for the least of the values."""
    return _combine_at(least, indices, values, "min")


def _combine_at(buffer: Array, indices: Array, values: Array, how: str) -> Array:
    if in_lockstep():
        places = buffer.at[indices.astype(jnp.uint32)]
        return getattr(places, how)(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def combine(i: Array, buffer: Array) -> Array:  # a scatter could not stand in a single kernel
        old, new = load(buffer, load(indices, i)), load(values, i).astype(buffer.dtype)
        return store(buffer, load(indices, i), getattr(lax, how)(old, new))

    return for_range(0, len(indices), combine, buffer)


def scatter(buffer: Array, indices: Array, values: Any) -> Array:
    """The buffer with row i of `values` at `indices[i]`, in place.

    The indices must differ, except for those out of range, such as -1, whose rows are dropped.
    """
    if not in_lockstep():

        def put(i: Array, buffer: Array) -> Array:
            place = load(indices, i).astype(jnp.uint32)
            return when(place < len(buffer), lambda b: store(b, place, load(values, i)), buffer)

        return for_range(0, len(indices), put, buffer)
    places = jnp.where(active(), indices.astype(jnp.uint32), len(buffer))
    values = jnp.asarray(values, buffer.dtype)
    written = buffer.at[places].set(values, mode="drop", wrap_negative_indices=False)
    return _inherit(written, buffer)


def roots(parents: Array) -> Array:
    """int32 [m]: where each chain of parents ends, at one that is its own. For lockstep."""
    return repeat((len(parents) - 1).bit_length(), lambda _, up: gather(up, up), parents)


def running_sum(values: Array) -> Array:
    """int32 [m]: the sums of the first 1, 2, ... values."""
    if not in_lockstep() and len(values) > _SUMMED_BY_ONE_RUN:

        def add(i: Array, sums: Array) -> Array:
            return store(sums, i, load(sums, i) + load(sums, i - 1))

        return for_range(1, len(values), add, values.astype(jnp.int32))
    if len(values) > _SUMMED_AT_ONCE:
        return jnp.cumsum(values, dtype=jnp.int32)
    places = jnp.arange(len(values), dtype=jnp.int32)  # one kernel, where a scan takes several
    upto = jnp.where(places[None, :] <= places[:, None], values[None, :].astype(jnp.int32), 0)
    return jnp.sum(upto, axis=1, dtype=jnp.int32)


def store(buffer: Array, index: Index | tuple[Index, ...], value: Any) -> Array:
    """The buffer with `value` at `index`, written in place."""
    index = index if isinstance(index, tuple) else (index,)
    value = jnp.asarray(value, buffer.dtype)
    return _write(buffer, lax.reshape(value, (1,) * len(index) + value.shape), index)


def store_sums(buffer: Array, indices: Array, values: Array) -> Array:
    """`scatter` that adds the values [k] to the buffer [m]. The indices may repeat."""
    places = jnp.where(active(), indices.astype(jnp.uint32), len(buffer))
    values = values.astype(buffer.dtype)
    return _inherit(buffer.at[places].add(values, mode="drop", wrap_negative_indices=False), buffer)


def store_run(buffer: Array, index: tuple[Index, ...], values: Array) -> Array:
    """The buffer with `values` [m] along its last axis from `index` on, written in place."""
    return _write(buffer, values[(None,) * (buffer.ndim - 1)], index)


def store_rows(buffer: Array, first: Index, rows: Array) -> Array:
    """The buffer with `rows` [m, ...] along its first axis from `first` on, written in place."""
    return _write(buffer, rows, (first,))


def store_tile(matrix: Array, corner: tuple[Index, Index], tile: Array) -> Array:
    """`matrix` with a smaller one at a corner, written in place."""
    return _write(matrix, tile, corner)


def _write(buffer: Array, piece: Array, index: tuple[Index, ...]) -> Array:
    corner = _corner(buffer, index)
    if not in_lockstep():
        return lax.dynamic_update_slice(buffer, piece, corner, allow_negative_indices=False)
    # A masked run aims outside the buffer, and its write is dropped.
    corner[0] = jnp.where(active(), corner[0], buffer.shape[0])
    axes = tuple(range(buffer.ndim))
    written = lax.scatter(
        buffer,
        jnp.stack(corner[: len(index)]),
        piece,
        lax.ScatterDimensionNumbers(axes, (), axes[: len(index)]),
        indices_are_sorted=True,
        unique_indices=True,
        mode=lax.GatherScatterMode.FILL_OR_DROP,
    )
    return _inherit(written, buffer)


def _corner(buffer: Array | np.ndarray, index: tuple[Index, ...]) -> list[Array]:
    padded = index + (0,) * (buffer.ndim - len(index))
    # XLA clamps each index, which takes half the instructions if it is unsigned.
    return [lax.convert_element_type(i, jnp.uint32) for i in padded]


def _any_run(condition: Array) -> Array:
    return lax.pmax(condition, _trace.axes) if in_lockstep() else condition


@contextmanager
def _masked_by(mask: Array) -> Iterator[None]:
    outer, _trace.active = _trace.active, mask
    try:
        yield
    finally:
        _trace.active = outer


def _run_masked(mask: Array, body: Callable[[T], T], old: T) -> T:
    """`body(old)` where the mask holds, else `old`. What `store` has masked needs no select."""
    with _masked_by(mask):
        new = body(old)
    return jax.tree.map(lambda a, b: a if _origin(a) is b else jnp.where(mask, a, b), new, old)


def _origin(value: Any) -> Any:
    return _trace.origins.get(id(value), (value, value))[1]


def _inherit(new: T, old: T) -> T:
    """Note that `new` differs from `old` in active runs only."""
    if in_lockstep():
        for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
            if after is not before:
                _trace.origins[id(after)] = (after, _origin(before))
    return new
