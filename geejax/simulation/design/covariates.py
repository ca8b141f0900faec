"""A design's covariates: fixed arrays, and the distributions of those that are drawn."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geejax.errors import GeeError, between, choose, whole
from geejax.simulation.design.roster import Roster
from geejax.simulation.draws.covariates import Random

DISTRIBUTIONS = {"normal": (0.0, 1.0), "uniform": (0.0, 1.0), "bernoulli": (0.5,)}
_RANDOM = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\))?\s*(per cluster)?\s*")
_PERIOD = re.compile(r"C\(period\)\[(?:T\.)?(\d{1,9})\]")  # as `gee` names a period's effect


def _random(name: str, text: str) -> Random:
    found = _RANDOM.fullmatch(text)
    usual = choose("distribution", found[1] if found else text, DISTRIBUTIONS)
    try:
        given = tuple(map(float, found[2].split(","))) if found and found[2] else usual
    except ValueError:
        given = ()
    valid = len(given) == len(usual) and all(abs(value) < 1e100 for value in given)
    if found and valid:
        low = given[0] if found[1] == "uniform" else 0
        if low < given[-1] < (1 if found[1] == "bernoulli" else math.inf):
            return Random(found[1], given, bool(found[3]))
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


class Covariates(NamedTuple):
    fixed: dict[str, np.ndarray]  # shaped (size, clusters), or 1 on an axis they share
    random: dict[str, Random]
    roles: dict[str, str]  # the names of the trials and the exposure

    @staticmethod
    def of(
        roster: Roster, given: Mapping[str, str | ArrayLike], read: Sequence[str]
    ) -> "Covariates":
        """The roster's, the `given` ones, and the periods' indicators that are `read`."""
        random = {name: _random(name, v) for name, v in given.items() if isinstance(v, str)}
        fixed = roster.covariates()
        for name in read if roster.has_periods else ():
            if found := _PERIOD.fullmatch(name):
                period = whole(f"The period of {name}", int(found[1]), 0, roster.periods - 1)
                fixed[name] = (roster.period[:, None] == period).astype(float)
        fixed |= {name: _fixed(name, v, roster) for name, v in given.items() if name not in random}
        return Covariates({n: values for n, values in fixed.items() if n not in random}, random, {})

    def with_roles(
        self, trials: int | str | None, exposure: float | str | None, trials_cv: float
    ) -> "Covariates":
        """A number becomes the covariate "trials" or "exposure"."""
        fixed, random, roles = dict(self.fixed), dict(self.random), {}
        for role, given in {"trials": trials, "exposure": exposure}.items():
            if given is None:
                continue
            roles[role] = given if isinstance(given, str) else role
            if not isinstance(given, str):
                if role in fixed or role in random:
                    raise GeeError(
                        f'{role} is a number and a covariate too. Write {role}="{role}".'
                    )
                number = whole(role, given, 1, 1e9) if role == "trials" else between(role, given)
                fixed[role] = np.full((1, 1), float(number))
            values = fixed.get(roles[role], np.ones(1))
            uneven = role == "trials" and (roles[role] in random or (values % 1).any())
            if uneven or (values <= 0).any():
                kind = "whole numbers" if role == "trials" else "numbers"
                raise GeeError(f"The {role} {given!r} must hold positive {kind}.")
        if trials_cv:
            if isinstance(trials, str):
                raise GeeError("size_cv varies the trials of totals, so they must be a number.")
            random["trials"] = Random("size", (fixed.pop("trials").item(), trials_cv), True)
        return Covariates(fixed, random, roles)
