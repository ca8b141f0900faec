"""The true values of an analysis's coefficients, matched with the design's terms by meaning."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from geejax.families.family import Coefficients, Family
from geejax.simulation.analysis.regressors import Regressors
from geejax.simulation.draws.covariates import factors

Pilot = tuple[Float[np.ndarray, "N p"], Mapping[str, Float[np.ndarray, " N"]]]  # one replicate


class Truth(NamedTuple):
    coef: Float[np.ndarray, " p"]  # NaN where the design does not say
    absorbs: Bool[np.ndarray, " p"]  # it shares a covariate with a term that the analysis omits


def _written_in(pilot: Pilot, names: list[str]) -> Float[np.ndarray, " p"] | None:
    """A product of covariates as a combination of the columns, if it is one."""
    x, covariates = pilot
    if not set(names) <= set(covariates):
        return None
    term = np.prod([np.ones(len(x)), *(covariates[name] for name in names)], 0)
    if not (np.isfinite(x).all() and np.isfinite(term).all()):
        return None
    length, size = np.linalg.norm(x, axis=0).clip(min=1e-300), np.linalg.norm(term)
    mix = np.linalg.lstsq(x / length, term, rcond=None)[0]
    if np.linalg.norm(term - x / length @ mix) > 1e-8 * size:
        return None
    return np.where(np.abs(mix) > 1e-9 * size, mix / length, 0.0)


def _of_predictor(
    coef: Mapping[str, float], regressors: Regressors, pilots: Callable[[], list[Pilot]]
) -> Truth:
    """Each of the design's terms is one of the columns, a combination of them, or omitted."""
    reads, plain = regressors.reads, np.array(regressors.plain)
    truth, absorbs = np.zeros(len(reads)), np.zeros(len(reads), bool)
    for term, value in ((term, value) for term, value in coef.items() if value != 0):
        names = sorted(factors(term))
        same = plain & [list(own) == names for own in reads]
        if same.any():
            truth[same.argmax()] += value
            continue
        mixes = [mix for pilot in pilots() if (mix := _written_in(pilot, names)) is not None]
        if len(mixes) == len(pilots()):  # a mix that varies, as with a centred draw, has no truth
            steady = np.isclose(mixes, mixes[0], rtol=1e-7, atol=0).all(0)
            truth += value * np.where(steady, mixes[0], np.nan)
        else:
            absorbs |= [bool(set(own) & set(names)) for own in reads]
    return Truth(np.where(absorbs & ~plain, np.nan, truth), absorbs)


def of(
    family: Family,
    coef: Coefficients | None,
    regressors: Regressors,
    pilots: Callable[[], list[Pilot]],
) -> Truth:
    """`coef` holds the design's coefficients, or is None if the analysis has another model."""
    coding = family.coding(len(regressors.names))
    truth = Truth(np.full(coding.shape[1], np.nan), np.zeros(coding.shape[1], bool))
    for a, signs in enumerate(coding if coef else ()):
        part = _of_predictor({t: b[a] for t, b in (coef or {}).items()}, regressors, pilots)
        rows, columns = np.nonzero(signs)
        truth.coef[rows] = signs[rows, columns] * part.coef[columns]
        truth.absorbs[rows] = part.absorbs[columns]
    return truth
