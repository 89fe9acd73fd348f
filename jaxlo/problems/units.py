"""Between a problem's values and the int64 scores that the loops compare.

Scores make sums exact, so deltas never drift and every mode and device agrees to the bit.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlo.core.errors import InputError, check_choice

UNSCORED = np.iinfo(np.int64).min  # below every score: nothing has been evaluated yet
NAN_SCORE = UNSCORED + 1
UNREACHABLE = np.iinfo(np.int64).max

# The sum of all weights stays below this, which leaves room for a quadratic form's factors.
_LARGEST_TOTAL = 2**57
_MAGNITUDE_BITS = np.int64(2**63 - 1)
WORST_INFINITY = int(np.float64(-np.inf).view(np.int64) ^ _MAGNITUDE_BITS)
# Floats leave 2^52 scores free below that. They hold a violation, as a float without its last bits.
_DROPPED_BITS = 12


@dataclasses.dataclass(frozen=True)
class Units:
    """value = ±score / scale, or with no scale, the float64 that `float_score` encoded."""

    direction: str = "max"
    scale: float | None = 1
    # If given, only the low bits of ±score are the value; the others say how infeasible it is.
    value_bits: int | None = None
    # Whether an infeasible score is a `violation_score`.
    has_violations: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("direction", self.direction, ("max", "min"))

    @property
    def sign(self) -> int:
        return 1 if self.direction == "max" else -1

    @property
    def has_constraints(self) -> bool:
        return self.has_violations or self.value_bits is not None

    def value(self, scores: ArrayLike) -> np.ndarray:
        """int64 for an integer objective, else float64. A violation's score holds none: NaN."""
        scores = np.asarray(scores, np.int64)
        if self.has_violations and self.scale is not None and (scores < WORST_INFINITY).any():
            return np.where(scores < WORST_INFINITY, np.nan, self.sign * scores / self.scale)
        if self.scale is None:
            floats = np.where(scores < 0, scores ^ _MAGNITUDE_BITS, scores).view(np.float64)
            return np.asarray(self.sign * np.where(np.isnan(floats), np.nan, floats) + 0.0)
        if self.value_bits is not None:
            scores = self.sign * (self.sign * scores & (2**self.value_bits - 1))
        signed = self.sign * scores
        return np.asarray(signed if self.scale == 1 else signed / self.scale)

    def difference(self, scores: np.ndarray, others: np.ndarray) -> np.ndarray:
        if self.scale is None or self.value_bits is not None:
            return self.value(scores) - self.value(others)
        return self.value(scores - others)

    def is_feasible(self, scores: Any) -> np.ndarray:
        """bool, from int64 of any shape. NaN and the worst infinity are no values of a solution."""
        if self.value_bits is None:
            return scores > (UNSCORED if self.scale and not self.has_violations else WORST_INFINITY)
        return (self.sign * scores) >> self.value_bits == 0

    def threshold(self, target: float) -> int:
        """The lowest score that is feasible and at least as good as `target`."""
        low, high = WORST_INFINITY + 1 if self.has_violations else NAN_SCORE + 1, int(UNREACHABLE)
        if self.scale is None:
            low, high = WORST_INFINITY, int(np.float64(np.inf).view(np.int64))
        if self.value_bits is not None:
            low, high = (0, 2**self.value_bits) if self.sign > 0 else (1 - 2**self.value_bits, 1)
        while low < high:
            middle = (low + high) // 2
            if self.sign * self.value(middle).item() >= self.sign * target:
                high = middle
            else:
                low = middle + 1
        return low


def float_score(value: Array) -> Array:
    """int64 []: a score in the same order as the floats, with NaN below all of them."""
    value = value.astype(jnp.float64)
    raw = lax.bitcast_convert_type(jnp.where(value == 0, 0.0, value), jnp.int64)
    return jnp.where(jnp.isnan(value), NAN_SCORE, jnp.where(raw < 0, raw ^ _MAGNITUDE_BITS, raw))


def float_scores(values: np.ndarray) -> np.ndarray:
    """`float_score` on the host, for float64 of any shape."""
    raw = np.asarray(values + 0.0).view(np.int64)
    return np.where(np.isnan(values), NAN_SCORE, np.where(raw < 0, raw ^ _MAGNITUDE_BITS, raw))


def float_of(score: Array) -> Array:
    """float64 []: the inverse of `float_score`, but NaN becomes minus infinity."""
    raw = jnp.where(score < 0, score ^ _MAGNITUDE_BITS, score)
    return jnp.where(score == NAN_SCORE, -jnp.inf, lax.bitcast_convert_type(raw, jnp.float64))


def violation_score(violation: Any) -> Any:
    """int64, from positive float64 of any shape: below every value's score, and above NaN's."""
    return WORST_INFINITY - 1 - (violation.view(np.int64) >> _DROPPED_BITS)


def violation_of(score: Array) -> Array:
    """float64 []: the inverse, but at most 1e30."""
    code = jnp.clip(WORST_INFINITY - 1 - score, 0, np.float64(1e30).view(np.int64) >> _DROPPED_BITS)
    return (code << _DROPPED_BITS).view(np.float64)


def check_unmasked(name: str, values: Any) -> None:
    """NumPy's conversions would drop the mask, and keep the numbers beneath it."""
    rows = values if isinstance(values, list | tuple) else [values]
    masks = any(hasattr(kind, "mask") for kind in set(map(type, rows)))
    if masks and any(map(np.ma.is_masked, rows)):
        raise InputError(f"some of {name} are masked; say what they are, with .filled(value)")


def finite_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """The values as int64 or float64."""
    check_unmasked(name, values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers of at most 64 bits, not {array.dtype}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but one is {array[~np.isfinite(array)][0]}")
    fits_int64 = array.dtype.kind != "f" and int(array.max(initial=0)) < 2**63
    return array.astype(np.int64 if fits_int64 else np.float64)


def fixed_point(weights: np.ndarray, total: float, headroom: int = 1) -> tuple[np.ndarray, float]:
    """int64 weights and their scale, given a bound on the absolute value of any sum of them.

    Whole numbers and short decimals are kept exactly. Other reals are rounded to 2**-57 of the
    bound, which is finer than a float64 sum of that size, or `headroom` times more coarsely.
    """
    if not math.isfinite(total):
        raise InputError("the weights are too large: their sum overflows float64")
    if weights.dtype.kind == "i" and total > _LARGEST_TOTAL:
        raise InputError(
            f"the integer weights add up to {total:.3g}, and sums are exact only up to "
            f"{_LARGEST_TOTAL:.3g}; give them as floats to accept rounding"
        )
    if weights.dtype.kind == "i":
        return weights, 1
    for digits in range(16):
        scale = 10**digits
        if total * scale > 2**53:
            break
        scaled = np.rint(weights * scale)
        if np.array_equal(scaled / scale, weights):
            return scaled.astype(np.int64), scale
    power = 2.0 ** min(math.floor(math.log2(_LARGEST_TOTAL / headroom) - math.log2(total)), 1000)
    return np.rint(weights * power).astype(np.int64), power
