"""A randomised trial's effect on people or on clusters, with the jackknife's errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from geejax.errors import GeeError, choose, listing, several, warn
from geejax.fitted.report import Report
from geejax.inference.significance import Test
from geejax.inference.standardisation import AVERAGES, SCALES, TrialCells, arm_means
from geejax.packing.sample import Sample
from geejax.results import notes
from geejax.results.margins.estimates import Estimates, require_finite
from geejax.results.margins.population import MOST_VALUES, Population
from geejax.results.margins.prediction import labelled
from geejax.results.tables import WithAssumptions
from geejax.results.treatment import Treatment
from geejax.runtime.runner import Kernel, first, run, shared

SAME = 1e-12  # a variance of a difference, over that of an estimate, below which there is none


@dataclass(frozen=True, repr=False)
class _StoredTest(Test, dict):
    """Also a dict of its numbers, since pandas writes a table's `attrs` into Parquet as JSON."""

    def __post_init__(self) -> None:
        self.update(vars(self), p_value=float(self.p_value))


def _cells(sample: Sample, treatment: Treatment) -> TrialCells:
    population, cell = Population(sample), treatment.cell.to_numpy()

    def total(values: np.ndarray) -> Float[np.ndarray, "K T"]:
        return np.bincount(cell, values, treatment.codes.size).reshape(treatment.codes.shape)

    weight = population.people * (1 if sample.sampling is None else sample.sampling)
    people, share = total(population.people), weight / total(weight).ravel()[cell]
    outcome = [total(share * y) for y in sample.family.as_expected(sample.outcome.values)]
    arms = [1.0 * (treatment.codes == code) for code in range(len(treatment.values))]
    rows = tuple(population.rows({treatment.name: value}) for value in treatment.values)
    sampling = total(weight) / np.where(people > 0, people, 1)
    return TrialCells._make(
        (people, sampling, np.array(arms), np.array(outcome), cell, share, rows)
    )


def _check(report: Report, treatment: Treatment) -> None:
    name, count = treatment.name, len(treatment.values)
    if weights := report.solved.model.weights:
        raise GeeError(
            f"effect compares the outcomes that were seen, so it cannot allow for {weights}. "
            f"Use fit.contrast({name!r}), which rests on the model."
        )
    if not report.solved.converged[0]:
        raise GeeError("The fit did not converge, so it has no effect to standardise.")
    if not 2 <= count <= MOST_VALUES:
        raise GeeError(
            f"An effect compares 2 to {MOST_VALUES} treatments, but {name!r} has {count}."
        )


def _check_other_terms(sample: Sample, treatment: Treatment, cells: TrialCells) -> None:
    """Only the treatment's own column is set, so no other may carry it."""
    designs, name = np.array([rows.design for rows in cells.rows]), treatment.name
    is_held = (designs == designs[0]).all((0, 1))
    held, code = designs[0][:, is_held], treatment.codes.ravel()[cells.cell]
    held, arms = held / abs(held).max(0).clip(min=1e-300), np.eye(len(designs))[code]
    cure = f"Write such a term in the formula from {name!r}, or leave it out."
    if (abs(held @ np.linalg.lstsq(held, arms)[0] - arms).max(0) < 1e-8).any():
        raise GeeError(
            f"Other terms of the model determine {name!r}, so they would take its effect. {cure}"
        )
    counts = (cells.arms.sum(1) > 0).all(0)[cells.cell % len(treatment.periods)]
    held, code = held[counts], code[counts]
    for arm in np.unique(code):
        marks = ((held == held[code == arm][0]) == (code == arm)[:, None]).all(0)
        if marks.any():
            warn(
                f"{listing(np.array(sample.terms.names)[is_held][marks])} alone tells the "
                f"treatments apart. If it follows from {name!r}, the effect lacks its share. {cure}"
            )
            return


def _equality(
    values: Float[np.ndarray, "A m"], deviations: Float[np.ndarray, "A m K"], df: float
) -> Test:
    """That the averages agree. Those that must, as when clusters have one size, count once."""
    gaps, moves = (values[1:] - values[0]).ravel(), np.vstack(deviations[1:] - deviations[0])
    variances, vectors = np.linalg.eigh(moves @ moves.T)
    differs = variances > SAME * (deviations**2).sum(2).max()
    statistic = ((gaps @ vectors[:, differs]) ** 2 / variances[differs]).sum()
    return _StoredTest(float(statistic), max(int(differs.sum()), 1), df)


def _assumptions(treatment: Treatment, sample: Sample) -> str:
    mixed = [len(set(codes[codes >= 0])) == len(treatment.values) for codes in treatment.codes.T]
    text = "It is assumed that all clusters had the same chance of each treatment"
    if len(mixed) > 1:
        periods = listing(treatment.periods[mixed], 12)
        text += f" in a period.\nThe periods that count are those with every treatment: {periods}"
    if dropped := len(sample.index) - len(sample.frame):
        text += f".\nThe {dropped:,} rows that the fit dropped must be missing completely at random"
    return f"{text}.\nThe errors are from the jackknife of {len(sample.slots)} clusters."


def effect(
    report: Report,
    sample: Sample,
    variable: str,
    average: str | Sequence[str],
    period: object,
    kind: str,
    level: float,
) -> pd.DataFrame:
    scale, averages = choose("kind", kind, SCALES), several(average)
    chosen = [choose("average", a, dict(zip(AVERAGES, range(4), strict=True))) for a in averages]
    if not chosen or (period is None and max(chosen) > 1):
        raise GeeError('average is "person" or "cluster"; with period=, also "period" or "cell".')
    _check(report, treatment := Treatment.of(sample, variable, period))
    if np.ptp(sample.total_offset):
        warn(
            "effect compares the rows' mean outcomes, not rates: an offset or exposure only helps "
            "to predict them. For rates at one exposure, use fit.contrast with at=."
        )
    solved, cells, clusters = report.solved, _cells(sample, treatment), sample.schedule.labels
    scheme, count = report.scheme("jackknife"), len(clusters)
    refits = first(solved.refits(scheme))
    betas = np.vstack([solved.estimates, refits.estimates[sample.slots]])[:, : solved.p]
    kernel = Kernel(arm_means, (solved.model.family, solved.model.link))
    numbers, arguments = 4.0 * len(cells.cell), (shared(cells), betas, np.arange(-1, count))
    plan = solved.problem.plan.sized(numbers * count, 2**24)
    means = run(kernel, arguments, count + 1, plan, numbers)[:, chosen]
    if np.isnan(means[0]).all():
        raise GeeError(f"No period has every value of {variable!r}, so nothing was randomised.")
    if (alone := np.isnan(means[1:]).all((1, 2, 3))).any():
        raise GeeError(
            f"Without cluster {listing(clusters[alone])} the treatments cannot be compared, so the "
            "effect has no standard error. Each treatment needs at least two clusters."
        )
    _check_other_terms(sample, treatment, cells)
    if doubts := list(notes.refit_doubts(solved, sample.slots, clusters, "the effect", scheme)):
        warn(" ".join(doubts))
    with np.errstate(all="ignore"):
        scaled = scale.function(means[np.append(True, ok := refits.ok[sample.slots])])
        contrasts = (scaled[:, :, 1:] - scaled[:, :, :1]).reshape(len(scaled), len(chosen), -1)
    require_finite(contrasts, kind)
    values, deleted = contrasts[0], np.moveaxis(contrasts[1:], 0, -1)
    if ok.sum() < 2:
        raise GeeError("The jackknife's refits failed, so the effect has no standard error.")
    deviations = (deleted - deleted.mean(2, keepdims=True)) * np.sqrt((count - 1) / ok.sum())
    reference, *others = treatment.values
    labels = [
        {"term": variable, "contrast": f"{other} vs {reference}", "average": name}
        for name in averages
        for other in others
    ]
    flat, df = np.vstack(deviations), np.full(values.size, count - 1.0)
    rows = labelled(sample, labels, sample.family.levels)
    plain = Estimates(rows, values.ravel(), flat @ flat.T, df, scale.is_log, of_means=True).table(
        level
    )
    table = WithAssumptions(plain)
    table.attrs = plain.attrs | {"assumptions": _assumptions(treatment, sample)}
    table.attrs["failed"] = int((~ok).sum())
    if len(chosen) > 1:
        table.attrs["test"] = test = _equality(values, deviations, count - 1.0)
        table.attrs["assumptions"] += f"\nThat the averages are equal: {test}."
    return table
