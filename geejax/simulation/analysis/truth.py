"""The true values of an analysis's parameters, matched with the design's terms by meaning."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from geejax.correlation.binding import WorkingCorrelation
from geejax.families.links import IDENTITY, ModelLink
from geejax.inference.hypotheses import Hypothesis, Names
from geejax.options.record import Options
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.runtime.runner import once, shared
from geejax.simulation.analysis.regressors import Regressors
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.setting import Setting
from geejax.simulation.design.true_correlation import BY_CELL
from geejax.simulation.draws.covariates import factors
from geejax.simulation.draws.generator import Draws

# One replicate's columns and covariates.
Pilot = tuple[Float[np.ndarray, "N p"], Mapping[str, Float[np.ndarray, " N"]]]


SURPLUS = "offset()"  # stands for the analysis's offset less the design's


class Truth(NamedTuple):
    stated: Float[np.ndarray, " p"]  # the design's coefficient; NaN where it does not say
    absorbs: Bool[np.ndarray, " p"]  # it shares a covariate with a term that the analysis omits
    diluted: Bool[np.ndarray, " p"]  # the link does not collapse over such a term

    @property
    def coef(self) -> Float[np.ndarray, " p"]:
        """What the estimates aim at, where that is known."""
        return np.where(self.diluted, np.nan, self.stated)


def _sources(names: Collection[str]) -> set[str]:
    """These covariates, and those from which they follow: a level's factor, and `since`'s arm."""
    whole = {
        name[2 : name.index(")[")] if re.match(r"C\(\w+\)\[", name) else name for name in names
    }
    return {*names, *whole, *["arm"] * ("since" in whole)}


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
    """Each of the design's terms is one of the columns, a combination of them, or omitted.

    If one is omitted, all columns are marked as `diluted`.
    """
    reads, plain = regressors.reads, np.array(regressors.plain)
    truth, (absorbs, diluted) = np.zeros(len(reads)), np.zeros((2, len(reads)), bool)
    for term, value in ((term, value) for term, value in coef.items() if value != 0):
        names = sorted(factors(term))
        same = plain & [list(column) == names for column in reads]
        if same.any():
            truth[same.argmax()] += value
            continue
        mixes = [mix for pilot in pilots() if (mix := _written_in(pilot, names)) is not None]
        if len(mixes) == len(pilots()):  # a mix that varies, as with a centred draw, has no truth
            steady = np.isclose(mixes, mixes[0], rtol=1e-7, atol=0).all(0)
            mix = np.where(steady, mixes[0], np.nan)
            truth += np.where(mix == 0, 0, value * mix)
        else:
            absorbs |= [bool(set(column) & _sources(names)) for column in reads]
            truth[[bool(set(column) & _sources(names) - set(names)) for column in reads]] = np.nan
            diluted[:] = True
    return Truth(np.where(absorbs & ~plain, np.nan, truth), absorbs, diluted)


def _pilots(padded: PaddedSetting, read: Callable[[Draws], Columns]) -> list[Pilot]:
    draws, used = padded.pilot if padded.drawn else padded.blank, padded.used
    covariates, columns = shared(padded.known) | draws.covariates, read(draws)
    x, offset, exposure = columns.x, columns.total_offset(), padded.setting.roles.get("exposure")
    with np.errstate(all="ignore"):
        true = np.zeros((1, len(used))) if exposure is None else np.log(covariates[exposure])
        covariates[SURPLUS] = -true if offset is None else offset - true
    return [
        (x[r % len(x)][used], {name: v[r % len(v)][used] for name, v in covariates.items()})
        for r in range(2)
    ]


def _has_true_trials(padded: PaddedSetting, options: Options, planned: Columns) -> bool:
    """Whether the outcome is read as successes in as many trials as it was drawn from."""
    name, role = padded.setting.roles.get("trials"), options.roles.get("trials")
    if padded.method is None or (isinstance(role, str | None) and role == name):
        return True
    drawn_from = 1 if name is None else padded.known.get(name, np.nan)
    read_as = 1 if planned.trials is None else planned.trials[0]
    return bool((read_as == drawn_from * padded.used)[padded.used].all())


def of_mean(
    padded: PaddedSetting,
    options: Options,
    mean: Regressors,
    planned: Columns,
    read: Callable[[Draws], Columns],
) -> Truth:
    """The true coefficients, all unknown if the analysis has another model than the design."""
    setting, family = padded.setting, options.model.family
    has_offset = planned.total_offset() is not None or "exposure" in setting.roles
    known = options.model.link == setting.link and _has_true_trials(padded, options, planned)
    coef = setting.coef | ({SURPLUS: -np.ones(1)} if has_offset and padded.method else {})
    coef = (family.restated(setting.family, coef, has_offset) if known else None) or {}
    coding, pilots = family.coding(len(mean.names)), cache(partial(_pilots, padded, read))
    stated = np.full(coding.shape[1], np.nan)
    absorbs, moves = np.zeros((2, len(stated)), bool)
    acting = _sources([name for term, b in coef.items() if b.any() for name in factors(term)])
    omits = any(setting.intercepts.values())
    if omits and coef and setting.link.name == "log":  # they multiply every mean alike
        coef = coef | {"Intercept": np.full(1, np.nan)}
    has_effect = np.array([acting.issuperset(column) for column in mean.reads])
    for a, signs in enumerate(coding if coef else ()):
        part = _of_predictor({term: b[a] for term, b in coef.items()}, mean, pilots)
        rows, columns = np.nonzero(signs)
        stated[rows] = signs[rows, columns] * part.stated[columns]
        absorbs[rows], moves[rows] = part.absorbs[columns], has_effect[columns]
        omits |= bool(part.diluted.any())
    collapses = setting.link.name in ("identity", "log") and not family.has_levels
    return Truth(stated, absorbs, (moves | (stated != 0)) & (omits and not collapses))


def with_stated(
    true: Float[np.ndarray, " d"], of_mean: Truth, stated: Mapping[str, float], names: Names
) -> tuple[Float[np.ndarray, " d"], Truth]:
    """The true values of all parameters, and of the mean, where those that a user states win."""
    true, places, is_stated = true.copy(), names.lookup("mean"), np.zeros(len(true), bool)
    for name in (name for name in stated if len(places.get(name, ())) == 1):
        true[places[name]], is_stated[places[name]] = stated[name], True
    kept = ~is_stated[: len(of_mean.stated)]
    coef = np.where(kept, of_mean.stated, true[: len(kept)])
    return true, Truth(coef, of_mean.absorbs & kept, of_mean.diluted & kept)


def of_correlation(
    padded: PaddedSetting, options: Options, corr: WorkingCorrelation, packer: Packer
) -> Float[np.ndarray, " q"]:
    """Known if the analysis has the design's structure, for the same rows and variances."""
    setting, link = padded.setting, options.model.structure.link
    alike = (
        (options.model.family, options.aggregated) == (setting.family, setting.aggregated)
        and not options.model.family.local_odds
        and options.groups is None
        and (corr.name in BY_CELL or np.ptp(packer.schedule.time - padded.position) == 0)
        and options.fixed_scale in (None, setting.scale)
        and padded.method is not None
    )
    if setting.stated is None or not alike or (link != IDENTITY and corr.name == "pairs"):
        return np.full(len(packer.binding.names), np.nan)
    values = setting.stated.parameters_of(corr, packer.binding)
    return values if link == IDENTITY else once(ModelLink.forward, (link.frozen(),), values)


def metric(hypothesis: Hypothesis, true: np.ndarray, of_mean: Truth) -> str:
    """What its rate of rejection is: "size" if it holds, "power" if not, "rejection" if unknown."""
    used = np.asarray(hypothesis.matrix.any(0))
    true = np.append(of_mean.stated, true[len(of_mean.stated) :])
    unsure = np.flatnonzero(of_mean.absorbs | of_mean.diluted)
    excess = hypothesis.matrix[:, used] @ true[used] - hypothesis.values
    distance = (hypothesis.side * excess if hypothesis.side else np.abs(excess)).max()
    holds = distance <= 1e-12 + 1e-9 * np.abs(hypothesis.values).max()
    may_hold = hypothesis.values.any() and used[np.flatnonzero(of_mean.diluted)].any()
    if np.isnan(distance) or may_hold or (holds and used[unsure].any()):
        return "rejection"
    return "size" if holds else "power"


def of_value(true: float, null: float = 0.0) -> tuple[float, str]:
    """A true value, and what the rate is at which a test rejects `null`."""
    return true, "rejection" if np.isnan(true) else "size" if true == null else "power"


def _acting(setting: Setting, names: Sequence[str]) -> dict[tuple[str, ...], np.ndarray]:
    """The design's terms that are not 0 and hold each of these covariates, in some form."""
    stated = {t: np.full(1, b) for t, b in setting.truth.items() if t in setting.coef or t in names}
    return {
        tuple(sorted(factors(term))): b
        for term, b in (dict(setting.coef) | stated).items()
        if b.any() and _sources(factors(term)) >= set(names)
    }


def of_target(padded: PaddedSetting, target: str, link: str | None) -> tuple[float, str]:
    """`of_value` for a method's target, whose terms are on the scale of `link` or the design's."""
    setting, names = padded.setting, tuple(sorted(factors(target)))
    if target in setting.truth or not set(names) <= set(padded.names):
        return of_value(setting.truth.get(target, np.nan))
    acting, own = _acting(setting, names), setting.link.name
    collapses = own == "identity" or (own == "log" and bool(names))
    is_comparable = link in (None, own) and not setting.family.has_levels
    if is_comparable and (collapses or not any(setting.intercepts.values())):
        others = [term for term in acting if term != names and names]
        if not any(link or not set(names) <= set(term) for term in others):
            return of_value(float(acting[names][0]) if names in acting else 0.0)
    if len(names) == 1 and not acting:
        return of_value(0.0)
    return np.nan, "power" if len(names) == 1 and list(acting) == [names] else "rejection"


def of_effect(setting: Setting, name: str, variable: str, null: float) -> tuple[float, str]:
    """`of_value` for a variable's standardised effect, which is `null` if there is none."""
    acting = _acting(setting, [variable])
    if name in setting.truth or not acting:
        return of_value(setting.truth.get(name, null), null)
    if list(acting) != [(variable,)]:
        return of_value(np.nan)
    is_plain = variable == "arm" and set(np.nan_to_num(setting.roster.sequences).flat) == {0, 1}
    is_coefficient = is_plain and setting.link.name == "identity" and not null
    return float(acting[variable,][0]) if is_coefficient else np.nan, "power"
