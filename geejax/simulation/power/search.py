"""The searches for the fewest clusters, or the smallest effect, that give a power."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from geejax.errors import GeeError

DOUBLINGS = 24  # or halvings, of the design's own effect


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


def smallest(
    estimate: Callable[[float], PowerEstimate], power: float, start: float, precision: float
) -> EffectSize:
    """The least effect with this power and the sign of `start`, to a relative `precision`."""
    tried: dict[float, PowerEstimate] = {}

    def enough(effect: float) -> bool:
        tried[effect] = estimate(effect)
        return tried[effect].power >= power

    is_enough = enough(near := start)
    while enough(far := near * (0.5 if is_enough else 2)) == is_enough:
        if len(tried) > DOUBLINGS:
            raise GeeError(
                f"The power is still {tried[far].power:.3f} at an effect of {far:.3g}. Check that "
                "the hypothesis is about this term, and that the fits converge."
            )
        near = far
    low, high = (far, near) if is_enough else (near, far)
    while abs(high - low) > precision * abs(high):
        middle = (low + high) / 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    rows = [(effect, *tried[effect]) for effect in sorted(tried)]
    table = pd.DataFrame(rows, columns=["effect", *PowerEstimate._fields])
    return EffectSize(high, tried[high].power, tried[high].mc_se, table)
