"""What an analysis or a method finds of one target, in each of some replicates."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from geejax.inference import significance

Numbers = Mapping[str, Float[np.ndarray, " R"]]
Moments = Mapping[str, Float[np.ndarray, " 3"]]  # the count, mean and squared deviations of each


class Labels(NamedTuple):
    """As a study's table has them. One that does not apply is empty."""

    working: str = ""
    cov: str = ""
    df: str = ""
    test: str = ""  # its kind, unless that is Wald's
    target: str = ""  # of the estimate
    hypothesis: str = ""
    metric: str = "rejection"  # what the rate of rejecting that is
    truth: float = math.nan


class Finding(NamedTuple):
    """`numbers` has some of a tidy table's columns, and whether it `covered` and `rejected`."""

    labels: Labels
    numbers: Numbers
    status: np.ndarray

    @property
    def moments(self) -> Moments:
        return {name: moments_of(values) for name, values in self.numbers.items()}


def moments_of(values: Float[np.ndarray, " R"]) -> Float[np.ndarray, " 3"]:
    """Of the finite values."""
    finite = values[np.isfinite(values)]
    mean = finite.mean() if len(finite) else 0.0
    return np.array([len(finite), mean, ((finite - mean) ** 2).sum()])


def covers(numbers: Numbers, value: float) -> Float[np.ndarray, " R"]:
    low, high = numbers["conf_low"], numbers["conf_high"]
    return np.where(np.isnan(low) | np.isnan(high), np.nan, (low <= value) & (value <= high))


def completed(
    given: Numbers, truth: float, level: float, alpha: float, is_log: bool = False
) -> Numbers:
    """With the interval, the test against 0, and their verdicts, where these numbers give them.

    If the estimate `is_log`, it is then shown as a ratio.
    """
    numbers = dict(given)
    if "std_error" in given:
        df = given.get("df", np.full(len(given["estimate"]), np.inf))
        numbers = significance.columns(given["estimate"], given["std_error"], df, level) | numbers
        del numbers["statistic"]
    if is_log:
        numbers |= {name: np.exp(numbers[name]) for name in ("estimate", "conf_low", "conf_high")}
        numbers["std_error"] = numbers["std_error"] * numbers["estimate"]
    if "conf_low" in numbers and math.isfinite(truth):
        numbers["covered"] = covers(numbers, truth)
    if "p_value" in numbers:
        p = numbers["p_value"]
        numbers["rejected"] = np.where(np.isnan(p), np.nan, p <= alpha)
    return numbers
