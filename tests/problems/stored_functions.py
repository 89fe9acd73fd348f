"""Functions whose fingerprints release 0.1 has computed. Their source is part of those."""

import functools
import math
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np

WEIGHTS, TABLE = np.arange(4.0), {"a": [1, 2.5, None], "b": ("x",)}


def plain(x):
    return sqrt(x @ WEIGHTS) + math.sin(TABLE["a"][0]) + np.sum(x)


def recursive(x, gene=0):
    return 0 if gene == len(x) else plain(x) + recursive(x, gene + 1)


def closure(scale):
    return lambda x: scale * plain(x)


class Model:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x):
        return self.scale * x.sum()

    def by_way_of_another(self, x):
        return -self.other(x)

    def other(self, x):
        return x.sum()


def traced(x):
    return jnp.dot(x, WEIGHTS) + jnp.asarray([1, 2, 3, 4])[x[0]]


def calling_back(x):
    return jax.pure_callback(plain, jax.ShapeDtypeStruct((), np.float32), x)


SOUND = {
    "plain": plain,
    "recursive": recursive,
    "closure": closure(3),
    "partial": functools.partial(recursive, gene=2),
    "object": Model(2),
    "method": Model(2).other,
    "builtin": sum,
}
UNSOUND = {
    "set": closure({1, 2}),
    "library": closure(np.max),
    "held": closure(Model(2)),
    "two methods": Model(2).by_way_of_another,
}
