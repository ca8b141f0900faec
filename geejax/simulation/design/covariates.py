"""A design's covariates: fixed arrays, and the distributions of those that are drawn."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from geejax.errors import GeeError, between, choose, listing, whole
from geejax.simulation.design.roster import Roster
from geejax.simulation.draws.covariates import DrawnCovariate

DISTRIBUTIONS = {"normal": (0.0, 1.0), "uniform": (0.0, 1.0), "bernoulli": (0.5,)}
_RANDOM = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\))?\s*(per cluster)?\s*")
_LEVEL = re.compile(r"C\((\w+)\)\[(?:T\.)?(-?\d{1,9}(?:\.\d+)?)\]")  # as `gee` names its effect


def _random(name: str, text: str) -> DrawnCovariate:
    match = _RANDOM.fullmatch(text)
    distribution, written, per_cluster = match.groups() if match else (text, None, None)
    usual = choose("distribution", distribution, DISTRIBUTIONS)
    try:
        values = tuple(map(float, written.split(","))) if written else usual
    except ValueError:
        values = ()
    if len(values) == len(usual) and all(abs(value) < 1e100 for value in values):
        low = values[0] if distribution == "uniform" else 0
        if low < values[-1] < (1 if distribution == "bernoulli" else math.inf):
            return DrawnCovariate(distribution, values, bool(per_cluster))
    raise GeeError(
        f"Cannot read the covariate {name} = {text!r}. Write normal(mean, sd), uniform(low, high) "
        'or bernoulli(p), with " per cluster" after it if a cluster\'s rows share it.'
    )


def _fixed(name: str, values: ArrayLike, roster: Roster) -> np.ndarray:
    size, clusters = roster.shape
    try:
        array = np.atleast_2d(np.array(values, float))
        if roster.periods > 1 and array.shape[1] == roster.periods:
            array = array[:, roster.period]
        np.broadcast_to(array, (clusters, size))
        if np.isfinite(array).all():
            return array.T
    except (TypeError, ValueError, OverflowError):
        pass
    by_period = f" By period, it has {roster.periods} in place of {size}." * (roster.periods > 1)
    raise GeeError(
        f"The covariate {name!r} must be a distribution, or finite numbers shaped ({size},), "
        f"({clusters}, 1) or ({clusters}, {size}).{by_period} One that follows the number of "
        "clusters, as in a grid or a search over them, can be made by "
        "generate(key, clusters, size)."
    )


def _indicator(name: str, values: np.ndarray, level: float) -> np.ndarray:
    if level not in values:
        levels = listing(f"{value:g}" for value in np.unique(values))
        raise GeeError(f"{name} names a level that no row has. The levels are {levels}.")
    return (values == level).astype(float)


class Covariates:
    """The roster's covariates, the `written` ones, and the indicators of levels that are `read`."""

    def __init__(
        self, roster: Roster, written: Mapping[str, str | ArrayLike], read: Sequence[str]
    ) -> None:
        self.random = {name: _random(name, v) for name, v in written.items() if isinstance(v, str)}
        fixed = roster.covariates()  # shaped (size, clusters), or 1 on an axis they share
        fixed |= {n: _fixed(n, v, roster) for n, v in written.items() if n not in self.random}
        self.fixed = {name: values for name, values in fixed.items() if name not in self.random}
        for match in filter(None, map(_LEVEL.fullmatch, read)):
            if match[0] not in written and match[1] in self.fixed:
                self.fixed[match[0]] = _indicator(match[0], self.fixed[match[1]], float(match[2]))
        self.roles: dict[str, str] = {}  # the names of the trials and the exposure

    def set_role(self, role: str, value: float | str) -> None:
        """Name the "trials" or the "exposure". A number becomes a covariate named for its role."""
        name = self.roles[role] = value if isinstance(value, str) else role
        if not isinstance(value, str):
            if role in self.fixed or role in self.random:
                raise GeeError(f'{role} is a number and a covariate too. Write {role}="{role}".')
            number = whole(role, value, 1, 1e9) if role == "trials" else between(role, value)
            self.fixed[role] = np.full((1, 1), float(number))
        values = self.fixed.get(name, np.ones(1))
        uneven = role == "trials" and (name in self.random or (values % 1).any())
        if uneven or (values <= 0).any():
            kind = "whole numbers" if role == "trials" else "numbers"
            raise GeeError(f"The {role} {value!r} must hold positive {kind}.")

    def vary_trials(self, trials: int | str, cv: float) -> None:
        if isinstance(trials, str):
            raise GeeError("size_cv varies the trials of totals, so they must be a number.")
        self.random["trials"] = DrawnCovariate("size", (self.fixed.pop("trials").item(), cv), True)
