"""The uniform and normal numbers of `jax.random`, at any places of its arrays.

Threefry (Salmon et al. 2011) makes each number from a key and its index alone. So a kernel of a
larger shape can draw exactly what a setting's own shape would, and settings can share it. All is
written in operations that a CPU vectorises, which JAX's own loop and logarithm are not.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32, UInt64
from scipy import special

from geejax.tensors import linalg
from geejax.tensors.blocks import Values, library

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = 0x1BD11BDA
FARTHEST = 36.1  # the largest −log(1 − x²) of a float x inside (−1, 1)


def _threefry(key: UInt32[Array, " 2"], index: UInt32[Array, " N"]) -> UInt64[Array, " N"]:
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(PARITY))
    high, low = lax.broadcast(keys[0], index.shape), index + keys[1]
    for group in range(1, 6):
        for left in ROTATIONS[1 - group % 2]:
            high = lax.add(high, low)
            parts = lax.shift_left(low, np.uint32(left)), low >> np.uint32(32 - left)
            low = lax.bitwise_xor(high, lax.bitwise_or(*parts))
        high, low = high + keys[group % 3], low + (keys[(group + 1) % 3] + np.uint32(group))
    return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def _ratio(root: np.ndarray) -> np.ndarray:
    """Φ⁻¹((1 + x)/2)/x, as a function of 1/√(7 − log(1 − x²))."""
    rest = root**-2 - 7
    x = np.sqrt(-np.expm1(-rest))
    tail = special.erfcinv(np.exp(-rest) / (1 + x))
    return math.sqrt(2) * np.where(x < 0.5, special.erfinv(x), tail) / x


@cache
def _series(function: Callable, low: float, high: float, terms: int) -> tuple[list, float, float]:
    series = np.polynomial.Chebyshev.interpolate(function, terms - 1, [low, high])
    return list(np.polynomial.chebyshev.cheb2poly(series.coef)), *series.mapparms()


def _interpolated(function: Callable, ends: tuple[float, float], terms: int, at: Array) -> Array:
    """A NumPy function by its polynomial, in Estrin's scheme, whose steps wait for few others."""
    sums, shift, slope = _series(function, *ends, terms)
    power = shift + slope * at
    while len(sums) > 1:
        pairs = [lax.add(a, lax.mul(b, power)) for a, b in zip(sums[::2], sums[1::2], strict=False)]
        sums, power = pairs + sums[2 * len(pairs) :], power * power
    return sums[0]


def _quantile(x: Array, inside: Array) -> Array:
    """Φ⁻¹((1 + x)/2) to 13 digits, where `inside` is 1 − x²."""
    bits = lax.bitcast_convert_type(inside, np.int64)
    exponent = (bits >> 52) - 1023
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    log = exponent.astype(float) * math.log(2) + _interpolated(np.log, (1, 2), 20, mantissa)
    # As integers, since XLA does not vectorise a loop whose result takes its input's place.
    root = linalg.stored(lax.bitcast_convert_type(lax.sqrt(1 / (7 - log)), np.int64))
    ends = ((7 + FARTHEST) ** -0.5, 7**-0.5)
    return x * _interpolated(_ratio, ends, 30, lax.bitcast_convert_type(root, np.float64))


def threshold(chance: Array) -> Array:
    """The value below which a normal number falls with this chance."""
    flat = linalg.stored(chance).ravel()
    inside = jnp.maximum(4 * flat * (1 - flat), math.exp(-FARTHEST))
    return linalg.stored(_quantile(2 * flat - 1, inside)).reshape(chance.shape)


class Places(NamedTuple):
    """Each padded row's and cluster's number in the setting. Padding repeats the first."""

    row: Int[Values, " n"]
    cluster: Int[Values, " K"]
    rows: Int[Values, ""]
    clusters: Int[Values, ""]

    @staticmethod
    def of(rows: int, clusters: int) -> "Places":
        """With no padding."""
        numbers = (np.arange(rows), np.arange(clusters), rows, clusters)
        return Places._make(np.asarray(values, np.uint32) for values in numbers)

    def with_rows(self, rows: int) -> "Places":
        """For the first rows of another array that has these clusters."""
        return self._replace(row=np.arange(rows, dtype=np.uint32), rows=np.uint32(rows))

    def stacked(self, count: int) -> "Places":
        """For `count` such arrays, one below another."""
        starts = jnp.arange(count, dtype=np.uint32)[:, None] * self.rows
        return self._replace(row=(starts + self.row[None]).ravel(), rows=count * self.rows)

    def _uniform(self, key: Array) -> Float[Array, " N"]:
        index = linalg.stored(self.row[:, None] * self.clusters + self.cluster[None]).ravel()
        if jax.threefry_partitionable.value:  # JAX's default
            bits = _threefry(jax.random.key_data(key), index)
        else:  # each number then depends on the array's size, so nothing is padded
            bits = jax.random.bits(key, index.shape, np.uint64)
        bits = linalg.stored(bits >> np.uint64(12) | np.float64(1).view(np.uint64))
        return lax.bitcast_convert_type(bits, np.float64) - 1

    def uniform(self, key: Array) -> Float[Array, "n K"]:
        return self._uniform(key).reshape(len(self.row), -1)

    def normal(self, key: Array) -> Float[Array, "n K"]:
        x = 2 * self._uniform(key) + np.nextafter(-1.0, 0)
        return linalg.stored(_quantile(x, (1 - x) * (1 + x))).reshape(len(self.row), -1)

    def padded(self, values: Values) -> Values:
        """A setting's values, shaped (#n, ..., #K), in these places: on the host or in a kernel."""
        xp = library((self, values))
        for axis, index in ((0, self.row), (-1, self.cluster)):
            values = (
                values if values.shape[axis] == 1 else xp.take(values, index, axis, mode="clip")
            )
        return values
