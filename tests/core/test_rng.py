import collections

import jax
import numpy as np
import scipy.stats

from jaxlo.core import rng
from jaxlo.linkage.sorting import stable_order
from tests.support import in_both_forms

KEYS = np.random.default_rng(0).integers(0, 2**63, 2400).astype(np.uint64)


def test_every_order_of_the_first_entries_is_as_likely():
    orders = in_both_forms(lambda key: rng.shuffled(key, jax.numpy.arange(6), 4), KEYS)
    assert (orders[:, 4:] == [4, 5]).all()
    counts = collections.Counter(map(tuple, orders))
    assert len(counts) == 24
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 0.01


def test_permutations_their_inverses_and_sorting_match_numpy():
    def work(key, values):
        order = rng.permutation(key, 300)
        return order, rng.inverse(order), stable_order(order, values, 9)

    values = np.random.default_rng(0).integers(1, 10, (20, 300), np.int32)
    for own, order, places, ranked in zip(
        values, *in_both_forms(work, KEYS[:20], values), strict=True
    ):
        assert sorted(order) == list(range(300))
        assert (places == np.argsort(order)).all()
        assert (ranked == order[np.argsort(own[order], kind="stable")]).all()
