"""The spins of all lanes, in the form that suits the mode."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlo.core import bits, loops
from jaxlo.core.loops import gather

LANES_PER_WORD = 16  # at most, so that a word has room for two bits of each


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spins:
    """A row for each place. One run holds float32 [rows, lanes] of ±1, which a CPU reads fastest.

    In lockstep, where memory is what takes time, they are the bits of uint16 [rows, words].
    """

    rows: Array
    lanes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, values: Array, size: int, padding: int = 0) -> "Spins":
        """From float32 [rows, lanes], of which the first `size` rows count."""
        spins = cls(values, values.shape[1])
        if not loops.in_lockstep():
            return spins
        return spins.with_rows(jnp.pad(spins.pack(values[:size] > 0), ((0, padding), (0, 0))))

    def stored_in(self, values: Array, size: int) -> Array:
        """The reverse of `of`."""
        if not loops.in_lockstep():
            return self.rows
        return loops.store_rows(values, 0, self.values(self.rows[:size]))

    def with_rows(self, rows: Array) -> "Spins":
        return Spins(rows, self.lanes)

    def values(self, rows: Array) -> Array:
        """float32 [..., lanes]: the spins in some rows."""
        if not loops.in_lockstep():
            return rows
        shifts = np.resize(self._shifts(1), self.lanes).reshape((1,) * (rows.ndim - 1) + (-1,))
        words = rows if rows.shape[-1] == 1 else jnp.repeat(rows, self._shifts(1).size, axis=-1)
        return jnp.where(words & (np.uint16(1) << shifts), jnp.float32(1), -1)

    def pack(self, flags: Array, dtype: type = np.uint16) -> Array:
        """[..., lanes] -> [..., words]: each shifted to its lane's bit."""
        shifts: np.ndarray = self._shifts(flags.ndim + 1).astype(dtype)
        grouped = flags.reshape(*flags.shape[:-1], -1, shifts.size).astype(dtype)
        return bits.union(grouped << shifts, axis=-1)

    def lane(self, places: Array, lane: Array) -> Array:
        """uint8 [n]: 1 where the lane's spin in each of these places is up."""
        if not loops.in_lockstep():
            return (gather(self.rows.reshape(-1), places * self.lanes + lane) > 0).astype(jnp.uint8)
        return gather(self._bits_of(lane[None])[:, 0], places).astype(jnp.uint8)

    def copied(self, parents: Array) -> "Spins":
        """Each lane takes the spins of its parent."""
        if loops.in_lockstep():
            return self.with_rows(self.pack(self._bits_of(parents)))
        # Indexed flatly, or XLA would transpose them.
        firsts = jnp.arange(0, self.rows.size, self.lanes, dtype=jnp.uint32)[:, None]
        entries = firsts + loops.computed(lambda: parents.astype(jnp.uint32))[None, :]
        return self.with_rows(gather(self.rows.reshape(-1), entries))

    def _bits_of(self, lanes: Array) -> Array:
        """uint16 [rows, k]."""
        words, shifts = jnp.divmod(lanes.astype(jnp.uint32), self._shifts(1).size)
        rows = self.rows if self.rows.shape[1] == 1 else gather(self.rows.T, words).T
        return (rows >> shifts.astype(jnp.uint16)[None, :]) & 1

    def _shifts(self, ndim: int) -> np.ndarray:
        count = max(k for k in range(1, LANES_PER_WORD + 1) if self.lanes % k == 0)
        return np.arange(count, dtype=np.uint16).reshape((1,) * (ndim - 1) + (-1,))
