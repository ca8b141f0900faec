"""Power without draws: Rochon (1998); Li, Turner and Preisser (2018)."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float
from scipy import special

from geejax.correlation.binding import WorkingCorrelation
from geejax.errors import GeeError, several
from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.standard import NegativeBinomial
from geejax.inference import degrees, significance
from geejax.options import lookup
from geejax.runtime.runner import once
from geejax.simulation.analysis.bound import BoundAnalysis, LabelledTest
from geejax.simulation.design import true_correlation
from geejax.simulation.design.padded import reads
from geejax.simulation.design.true_correlation import ReducedCluster
from geejax.simulation.power import expected_sandwich
from geejax.simulation.power.expected_sandwich import PlannedRows

RAREST = 1e-13  # a variance of events below which a link's slope is no longer exact


def _refusal(cause: str) -> GeeError:
    return GeeError(f"There is no analytic power {cause}. Simulate it with run().")


def _check(bound: BoundAnalysis) -> None:
    options, padded, setting = bound.options, bound.padded, bound.padded.setting
    predictor = [bound.regressors[part] for part in ("mean", "offset") if part in bound.regressors]
    roles = {*bound.reader.roles} - ({("trials", "trials")} if setting.varies_trials else set())
    others = {name for _, name in roles} | reads(setting)
    others |= {"trials"} if setting.varies_trials and roles == {*bound.reader.roles} else set()
    drawn = any(part.spec.drawn for part in predictor) or others & set(padded.drawn)
    correlated = any(corr.name != "independence" for corr in bound.working.values())
    obstacles = {
        "with covariates or trials that are drawn, so fix them as arrays": bool(drawn),
        "when generate sets y or a mask": padded.is_generated,
        "with random intercepts": bool(setting.intercepts),
        "for an analysis with its own groups": options.groups is not None,
        "for ordinal or nominal outcomes": bool(options.model.family.levels),
        "with odds ratios": options.association != "correlation",
        "with an estimated theta": isinstance(options.model.family, NegativeBinomial),
        "with a scale model": options.has_scale_model,
        "with sampling weights": options.sampling_weights is not None,
        "with dropout weights": options.dropout is not None,
        "with a propensity or your own equations": bool(options.model.stacked),
        "unless the design and the analysis agree on aggregated": (
            options.aggregated != setting.aggregated and correlated
        ),
    }
    for cause, applies in obstacles.items():
        if applies:
            raise _refusal(cause)


def _moments(
    true: Family, true_link: ModelLink, family: Family, link: ModelLink, eta: Array
) -> tuple[Array, ...]:
    """The true variance; and the analysis's predictor, slope and variance at the true mean."""
    mean = true_link.function(eta)
    linked = link.forward(mean)
    return true.variance(mean), linked, link.with_slope(linked)[1], family.variance(mean)


def _rows(bound: BoundAnalysis) -> tuple[PlannedRows, Float[np.ndarray, " p"]]:
    """The planned rows, and the β at which the analysis has the design's means."""
    padded, model, columns = bound.padded, bound.options.model, bound.planned_columns
    setting, outcome, present = padded.setting, padded.model, columns.present()
    used = padded.used if present is None else padded.used & present[0]
    static = (outcome.family, outcome.link, model.family.frozen(), model.link.frozen())
    eta = outcome.predictors(setting.coef, padded.known, used.shape)[0]
    variance, eta, slope, assumed = once(_moments, static, eta[used])
    if not variance.min() > RAREST * outcome.family.has_events or not np.isfinite(eta).all():
        raise GeeError(f"The design has means at or beyond a bound of {setting.family.name} data.")
    x, offset, precision = columns.x[0, used], columns.total_offset(), columns.precision()
    eta = eta if offset is None else eta - offset[0, used]
    length = np.linalg.norm(x, axis=0)
    coef = np.linalg.lstsq(x / length, np.nan_to_num(eta), rcond=None)[0] / length
    has_trials = "trials" in setting.roles and not setting.varies_trials  # those come in later
    trials = padded.known[setting.roles["trials"]][used] if has_trials else 1.0
    same_trials = np.all(trials == (1 if columns.trials is None else columns.trials[0, used]))
    if not (same_trials and np.abs(x @ coef - eta).max() <= 1e-8 * max(np.abs(eta).max(), 1)):
        raise _refusal("unless the analysis's model can give the design's means")
    people = trials if setting.aggregated else 1.0
    assumed = assumed * people / (1 if precision is None else precision[0, used])

    def by_cluster(values: np.ndarray) -> np.ndarray:
        grid = np.zeros((len(used), *values.shape[1:]))
        grid[used] = values
        return grid.reshape(*setting.shape[::-1], *values.shape[1:])

    spread = np.sqrt(setting.scale * variance * people / trials / assumed)
    parts = (x * (slope / np.sqrt(assumed))[:, None], spread, people * np.ones(len(x)))
    return PlannedRows._make(map(by_cluster, parts)), coef


def _time(bound: BoundAnalysis, corr: WorkingCorrelation) -> Float[np.ndarray, "n 1"] | None:
    name = bound.options.time
    if name is None or corr.name in true_correlation.BY_CELL:
        return None
    time = bound.padded.setting.fixed.get(name) if isinstance(name, str) else None
    if time is None or time.shape[1] > 1 or (np.diff(time[:, 0]) < 0).any():
        raise _refusal("unless time names a rising covariate that all clusters share")
    return time


def _covariance(bound: BoundAnalysis, corr: WorkingCorrelation, rows: PlannedRows) -> np.ndarray:
    setting, options = bound.padded.setting, bound.options
    roster, stated, fixed = setting.roster, setting.stated, bound.padded.fixed
    if roster.shape[0] == 1 and not setting.aggregated:
        corr, stated = lookup.correlation("independence"), None
    if stated is None:
        reduced = ReducedCluster.of_rows(roster, fixed, [corr])
        true = np.asarray(setting.corr)[..., None]
    else:
        reduced = ReducedCluster.of(roster, fixed, [stated.working, corr], setting.aggregated)
        true = reduced.bind(stated.working).matrix(stated.coef)
    working = reduced.bind(corr, _time(bound, corr), options.model.structure.link)
    return expected_sandwich.covariance(setting, reduced, rows, true, working, options.fixed_scale)


def _power(shift: float, df_num: int, df: float, alpha: float, sign: int) -> float:
    """`shift` is the Wald statistic at the true values, and `sign` that of a one-sided test."""
    critical = float(significance.chi_square_critical(df_num, np.array(df), alpha, sign))
    if df_num == 1:
        ends = np.sqrt(shift) * np.array([sign] if sign else [1, -1])
        ends -= np.sign(critical) * np.sqrt(abs(critical))
        return float((special.ndtr(ends) if df == np.inf else special.stdtr(df, ends)).sum())
    if df == np.inf:
        return float(1 - special.chndtr(critical, df_num, shift))
    return float(1 - special.ncfdtr(df_num, df, shift, critical / df_num))


def _of_test(
    bound: BoundAnalysis, test: LabelledTest, coef: np.ndarray, covariance: np.ndarray
) -> Iterator[dict[str, object]]:
    contrasts, rest = np.split(test.hypothesis.matrix, [len(coef)], 1)
    if rest.any():
        raise _refusal(f"for {test.label}, which is not about the mean alone")
    effect = contrasts @ coef - test.hypothesis.values
    variance = contrasts @ covariance @ contrasts.T
    effect = np.where(np.abs(effect) > 1e-9 * np.sqrt(np.diag(variance)), effect, 0.0)
    shift, single = float(effect @ np.linalg.solve(variance, effect)), len(effect) == 1
    sign = int(significance.sign(test.hypothesis.side, effect[0]))
    for reference in several(bound.analysis.df):
        if (rule := degrees.resolve(reference)) in degrees.ESTIMATED:
            raise _refusal(f'with df="{rule}", which needs data; "k-p" and "normal" do not')
        clusters = np.array(bound.padded.setting.shape[1])
        df = float(degrees.by_count(rule, clusters, len(bound.mean.names)))
        yield {
            "reference": str(reference),
            "target": test.label,
            "effect": effect[0] if single or not shift else np.nan,
            "std_error": np.sqrt(variance[0, 0]) if single else np.nan,
            "df": df,
            "power": _power(shift, len(effect), df, bound.analysis.alpha, sign),
        }


def of(bound: BoundAnalysis) -> Iterator[dict[str, object]]:
    """A row for each working correlation, hypothesis and reference distribution."""
    _check(bound)
    rows, coef = _rows(bound)
    for working in bound.estimands:
        covariance = _covariance(bound, bound.working[working.name], rows)
        for test in working.tests:
            for row in _of_test(bound, test, coef, covariance):
                yield {"working": working.name, **row}
