"""The searches for the fewest clusters, or the smallest effect, that give a power."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from geejax.errors import GeeError

DOUBLINGS = 24  # or halvings, of the design's own effect
FLAT = 6  # halvings, after which an effect with no clear power is taken to lie before any peak
CLEAR = 0.01  # a difference in power, beyond its Monte Carlo error


class PowerEstimate(NamedTuple):
    power: float
    mc_se: float = 0.0
    failed: int = 0


class SampleSize(NamedTuple):
    clusters: int
    power: float
    mc_se: float
    tried: pd.DataFrame


class EffectSize(NamedTuple):
    effect: float
    power: float
    mc_se: float
    tried: pd.DataFrame


def only_test(tests: pd.DataFrame) -> pd.Series:
    if len(tests) != 1:
        raise GeeError(
            f"A search takes one test of a false hypothesis, not {len(tests)}. "
            'Give the analysis one corr, cov, df and hypothesis, such as hypotheses="arm = 0".'
        )
    return tests.iloc[0]


def fewest(
    estimate: Callable[[int], PowerEstimate], power: float, counts: range, start: int
) -> SampleSize:
    """The first of `counts` with this power, by doubling from `start`, and then by bisection."""
    tried: dict[int, PowerEstimate] = {}

    def enough(clusters: int) -> bool:
        tried[clusters] = estimate(clusters)
        return tried[clusters].power >= power

    step = counts.step
    low, high = counts.start - step, max(start // step * step, counts.start)
    while not enough(high):
        if high + step >= counts.stop:
            raise GeeError(f"{high} clusters give a power of {tried[high].power:.3f}. Raise most=.")
        low, high = high, min(2 * high, counts[-1])
    while high - low > step:
        middle = (low + high) // (2 * step) * step
        low, high = (low, middle) if enough(middle) else (middle, high)
    rows = [(clusters, *tried[clusters]) for clusters in sorted(tried)]
    table = pd.DataFrame(rows, columns=["clusters", *PowerEstimate._fields])
    return SampleSize(high, tried[high].power, tried[high].mc_se, table)


class _Curve:
    """The power at multiples of an effect. It rises from 0, and may fall again or end.

    A Wald test loses power as means near a bound, and beyond it there is no design.
    """

    def __init__(self, estimate: Callable[[float], PowerEstimate], start: float) -> None:
        self.estimate, self.start = estimate, start
        self.tried, self.refusals = {1.0: estimate(start)}, dict[float, GeeError]()

    def power(self, size: float) -> float:
        """Below 0 if there is no such design."""
        if size not in self.tried:
            try:
                self.tried[size] = self.estimate(size * self.start)
            except GeeError as refusal:
                self.tried[size], self.refusals[size] = PowerEstimate(-1.0), refusal
        return self.tried[size].power

    def exceeds(self, size: float, other: float) -> bool:
        """Whether the power is clearly higher than at the other size."""
        gain = self.power(size) - self.power(other)
        return gain > CLEAR + 3 * (self.tried[size].mc_se + self.tried[other].mc_se)

    @property
    def best(self) -> float:
        return max(sorted(self.tried), key=self.power)

    def descend(self, power: float) -> None:
        """Halve the effect until it is short of the power, and before any peak."""
        for halvings in range(1, DOUBLINGS):
            size = 0.5**halvings
            if self.power(size) < power and (self.exceeds(2 * size, size) or halvings >= FLAT):
                return
        raise GeeError(
            f"The power is still {self.power(size):.3f} at an effect of {size * self.start:.3g}. "
            "Check that the hypothesis is about this term."
        )

    def climb(self, power: float, precision: float) -> None:
        """Double the effect, and then close in on a peak, until it has the power."""
        while self.power(best := self.best) < power:
            sizes = [0.0, *sorted(self.tried)]
            if sizes[-1] < 2**DOUBLINGS and not self.exceeds(best, sizes[-1]):
                self.power(2 * sizes[-1])
                continue
            around = sizes[sizes.index(best) - 1 : sizes.index(best) + 2]
            farther = max(around, key=lambda size: abs(size - best))
            if abs(farther - best) <= precision * best or len(sizes) > 4 * DOUBLINGS:
                raise self._shortfall(around[-1])
            self.power((best + farther) / 2)

    def _shortfall(self, beyond: float) -> GeeError:
        usual = "Use more clusters, or check that the hypothesis is about this term."
        cause = f"A larger effect is refused. {self.refusals.get(beyond)}"
        return GeeError(
            f"No effect of this sign has that power. The most is {self.power(self.best):.3f}, at "
            f"{self.best * self.start:.3g}. {cause if beyond in self.refusals else usual}"
        )


def smallest(
    estimate: Callable[[float], PowerEstimate], power: float, start: float, precision: float
) -> EffectSize:
    """The least effect with this power and the sign of `start`, to a relative `precision`."""
    curve = _Curve(estimate, start)
    curve.descend(power)
    curve.climb(power, precision)
    high = min(size for size in curve.tried if curve.power(size) >= power)
    low = max(size for size in curve.tried if size < high)
    while high - low > precision * high:
        middle = (low + high) / 2
        low, high = (low, middle) if curve.power(middle) >= power else (middle, high)
    rows = sorted((s * start, *e) for s, e in curve.tried.items() if s not in curve.refusals)
    table = pd.DataFrame(rows, columns=["effect", *PowerEstimate._fields])
    return EffectSize(high * start, curve.power(high), curve.tried[high].mc_se, table)
