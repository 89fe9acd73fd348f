"""What GOMEA's population schemes have in common: each is a sequence of rounds."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxlo.ledger import Ledger
from jaxlo.loops import Index
from jaxlo.operators.cohort import Cohort
from jaxlo.operators.pools import Pools
from jaxlo.problems.base import Problem


class Round(NamedTuple):
    """Either `size` new individuals, or a model of the donors and one mixing of each parent."""

    creating: Array  # bool []
    size: Array  # int32 []
    parents: Array  # int32 []: a pool
    donors: Array  # int32 []: a pool
    offspring: Array  # int32 []: the pool that takes the round's results
    counts: Array  # int32 []: which pair counts describe the donors
    conditional: Array  # bool []: whether CGOM may condition yet

    @classmethod
    def of_creation(cls, size: Index, offspring: Index) -> "Round":
        unused = jnp.int32(0)
        return cls(
            jnp.bool_(True),
            jnp.int32(size),
            unused,
            unused,
            jnp.int32(offspring),
            unused,
            jnp.bool_(False),
        )


class Scheme(Protocol):
    """Decides the rounds, and keeps its own notes on them."""

    @property
    def reuses_counts(self) -> bool:
        """Whether a pool of donors only ever gains members, so that its pair counts stay valid."""

    def pool_count(self, levels: int) -> int: ...

    def start(self, blocks: int) -> tuple[Any, Round]: ...

    def admit(
        self,
        problem: Problem,
        notes: Any,
        pools: Pools,
        round_: Round,
        cohort: Cohort,
        count: Array,
    ) -> tuple[Any, Pools]:
        """Take a cohort's first lanes, which are already among the round's offspring."""

    def advance(
        self, notes: Any, pools: Pools, finished: Round, ledger: Ledger
    ) -> tuple[Any, Round, Ledger]:
        """The next round. Its pool of offspring will be emptied."""
