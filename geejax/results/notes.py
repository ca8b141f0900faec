"""What a fit or a batch must say about itself: doubts, which warn, and remarks for a summary."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from geejax.equations.dispersion import Dispersion
from geejax.equations.status import LABELS, Status, converged
from geejax.errors import listing, warn
from geejax.fitted import faults, roots
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.hypotheses import Names
from geejax.inference.significance import Test
from geejax.packing.columns import Columns
from geejax.packing.sample import Sample
from geejax.resampling.schemes import Resampling
from geejax.results import dropout_report, intraclass, leverage, propensity_report, sparsity
from geejax.runtime.runner import first
from geejax.solver.rescues import EIGENVALUE_FLOOR
from geejax.tensors.blocks import Values

FEW_CLUSTERS = 40
_ADVICE = {
    Status.BOUNDARY: "The fit did not converge: fitted means are pressed against the edge of the "
    "family's range, and no solution was found inside it. Try the canonical link; for a risk "
    'ratio, family="poisson" with a sandwich covariance, or fit.contrast(kind="ratio").',
    Status.SINGULAR: "The fit did not converge: the information matrix became singular. Some rows "
    "have lost all weight. Remove terms that few rows support, or try a simpler working "
    "correlation or another link.",
    Status.EXACT_FIT: "The model fits the outcome exactly, so the scale is zero and there are no "
    "standard errors. Check that the outcome varies and is not among the covariates.",
    Status.INVALID_DATA: "The data hold values that this family cannot fit.",
    Status.BAD_CORRELATION: "The fit did not converge: no valid working correlation was found. "
    "Try a structure with fewer parameters, or other starting values.",
    Status.EMPTY_LEVEL: "Some level of the outcome has no rows. Merge it with another.",
    Status.SPARSE_TABLE: "The fit did not converge: a table of paired outcomes is too sparse, so "
    "an odds ratio is infinite or undefined. Use a structure with fewer parameters, or "
    'corr="independence". For ordinal and nominal outcomes, merge rare levels, check that '
    "clusters share their times, or fill the empty cells with geejax.local_odds(..., add=0.5).",
    Status.NEGATIVE_ASSOCIATION: "The fit did not converge: the outcomes have a negative "
    'association, which local_odds("time") and "rc" cannot express. The estimates shown are '
    'those under independence. Use corr="independence", or for ordered levels "uniform".',
    Status.CORRELATION_SHRUNK: "The estimated working correlation was not positive definite. "
    f"It was shrunk toward the identity until no eigenvalue was below {EIGENVALUE_FLOOR}, and "
    "the mean and scale equations are solved there. Inference on the mean holds; that on the "
    "correlation does not. A structure with fewer parameters may suit these data better.",
}


def _moving_terms(solved: Solved, names: Sequence[str]) -> str:
    """The coefficients that carry the last step, each measured by its column's length."""
    data = solved.problem.data
    step = np.asarray(data.basis)[0] @ np.asarray(solved.solution.step)[0]
    size = np.nan_to_num(np.abs(step) * np.linalg.norm(np.asarray(data.cobasis)[0], axis=0))
    return listing(name for name, s in zip(names, size, strict=True) if s >= 0.02 * size.max())


def _status_doubts(solved: Solved, names: Sequence[str]) -> Iterator[str]:
    status = Status(int(solved.solution.status[0]))
    if status == Status.SEPARATED:
        yield (
            f"The fit did not converge because of separation: {_moving_terms(solved, names)} can "
            "predict some outcomes perfectly, so the estimates run to infinity and their standard "
            'errors mean nothing. Use penalty="firth" for finite estimates, or merge sparse levels.'
        )
    elif stopped := faults.explanation(solved, 0):
        yield stopped
    elif status == Status.MAX_ITER:
        words = {"scale": "the scale", "corr": "the correlation"}
        parts = [words.get(equation.part, equation.name) for equation in solved.model.followers]
        parts.insert(0, f"the coefficients ({_moving_terms(solved, names)})")
        moving = parts[int(np.argmax(np.nan_to_num(solved.solution.change[0], nan=np.inf)))]
        yield (
            f"The fit did not converge in {solved.problem.max_iter} iterations: {moving} kept "
            "moving. Raise max_iter, or try a simpler working correlation or the canonical link."
        )
    elif status in _ADVICE:
        yield _ADVICE[status]


def _count_poisson(solved: Solved) -> int:
    """The negative binomial fits that show no overdispersion."""
    dispersion = solved.solution.theta.get(Dispersion.name)
    return 0 if dispersion is None else int((dispersion[solved.converged] == 0).sum())


def _second_root(solved: Solved, other: Solved, names: Names) -> str:
    here, there = solved.estimates[0], other.estimates[0]
    length = np.linalg.norm(np.asarray(solved.problem.data.cobasis)[0], axis=0)
    moved = np.argsort(-np.abs(here - there)[: solved.p] * length, stable=True)
    places, labels = [*range(len(here))[solved.part("corr")], *moved], names.of("all")
    changes = [f"{labels[j]} is {there[j]:.3g}, not {here[j]:.3g}" for j in places]
    count, alpha = solved.sizes["corr"], there[solved.part("corr")]
    return (
        "The equations have a second root, which a start at a positive correlation finds. There "
        f"{listing(changes[:count], 4)}; and {listing(changes[count:], 6)}. Where a cluster's rows "
        "share its influences, as in a trial, a negative correlation is seldom real: then refit "
        f"with start={{'corr': [{', '.join(f'{value:.4g}' for value in alpha)}]}}. Roots far apart "
        'suggest a wrong model for the mean; corr="independence" does not depend on the choice.'
    )


def _design_doubts(solved: Solved, sample: Sample) -> list[str]:
    lone = leverage.lone_labels(solved.problem.data, sample)
    return list(leverage.design_doubts(int(solved.n_clusters[0]), solved.p, lone))


def fit_doubts(solved: Solved, sample: Sample) -> Iterator[str]:
    """The warnings of one fit to a table."""
    yield from _status_doubts(solved, sample.names.mean)
    if solved.converged[0]:
        yield from sparsity.fit_doubts(solved.model.family, sample)
    yield from _design_doubts(solved, sample)
    if other := roots.second(solved):
        yield _second_root(solved, other, sample.names)
    yield from intraclass.doubts(solved)
    yield from propensity_report.doubts(solved)
    if (lacking := solved.undetermined("corr")[0]).any():
        yield (
            f"No two people or visits that were seen share the correlation "
            f"{listing(np.array(sample.names.of('corr'))[lacking])}, so it cannot be estimated, "
            "and is NaN. The other results hold. Use a structure without it."
        )
    if _count_poisson(solved):
        yield (
            "The counts show no overdispersion, so theta is infinite and this is the Poisson fit "
            "with a scale of 1."
        )
    lacks_correlation = sample.corr_name != "independence" and not solved.sizes["corr"]
    blank = sample.thinned_by
    if blank and (lacks_correlation or blank != sample.outcome.name):
        yield (
            f"Every cluster has one row left, since {blank} is blank in the others, so no "
            "correlation can be estimated. If it was recorded once for each cluster, fill it in, "
            f"as by data.groupby(groups)[{blank!r}].transform('first')."
        )
    elif lacks_correlation and sample.schedule.sizes.max() == 1:
        yield (
            "Every cluster has one row, so no correlation can be estimated and independence "
            "was used. Check groups."
        )


def tally(status: Values) -> str:
    counts = Counter(LABELS[status].tolist()).most_common()
    return listing(f"{count:,} {label}" for label, count in counts)


def status_counts(status: Values, noun: str) -> Iterator[str]:
    """How many fits failed, and how many were shrunk. `noun` says what they are fits of."""
    share = f"of {len(status):,} {noun}"
    if len(failed := status[~converged(status)]):
        causes = tally(failed)
        yield f"{len(failed):,} {share} did not converge, and hold NaN: {causes}. See status."
    if shrunk := (status == Status.CORRELATION_SHRUNK).sum():
        yield (
            f"In {shrunk:,} {share} the estimated correlation was not positive definite, and was "
            "shrunk toward the identity. They count as converged. See status."
        )


def nuisance_doubts(solved: Solved, y: np.ndarray, noun: str) -> list[str]:
    """The warnings about a batch's weights, correlations and stacked equations."""
    doubts = [*dropout_report.batch_doubts(solved, y, noun), *intraclass.doubts(solved, noun)]
    return [*doubts, *propensity_report.doubts(solved, noun), *faults.of_first_failure(solved)]


def batch_doubts(solved: Solved, columns: Columns, y: np.ndarray) -> Iterator[str]:
    """The warnings of `fit_batch`, which count the replicates that they concern."""
    data, reps = solved.problem.data, len(y)
    if count := _count_poisson(solved):
        yield f"{count:,} of {reps:,} replicates show no overdispersion, and have the Poisson fit."
    clusters = int(solved.n_clusters.max())
    if shared := list(leverage.design_doubts(clusters, solved.p, leverage.lone_slots(data))):
        yield from shared
    elif lone := leverage.count_lone_replicates(data):
        yield leverage.count_message(lone, reps, "replicates")
    yield from status_counts(solved.solution.status, "replicates")
    yield from nuisance_doubts(solved, y, "replicates")
    if sparse := sparsity.doubt_of_batch(solved.model.family, columns, y.shape[1]):
        yield sparse


def refit_doubts(
    solved: Solved, slots: np.ndarray, clusters: pd.Index, name: str, scheme: Resampling
) -> Iterator[str]:
    members, labels = scheme.labels(slots, clusters)
    _, _, failed, shrunk = first(solved.refits(scheme))
    if failed.any():
        where = scheme.describe(labels[failed[members]], len(labels))
        yield f"Refits for {name} failed in {where}. It uses the others, and may be too small."
    if shrunk.any():
        where = scheme.describe(labels[shrunk[members]], len(labels))
        yield f"For {name}, the correlation was not positive definite in {where}."
        yield "It was shrunk there, and those refits are used."


def always_defined(solved: Solved) -> str:
    """The estimators to try where one is undefined."""
    return 'cov="fg" or "robust"' if solved.model.weights else 'cov="mbn", "fg" or "model"'


def covariance_doubt(solved: Solved, sample: Sample, estimator: Estimator, part: str) -> str | None:
    matrix, name = solved.covariance(estimator, part)[0], estimator.name
    if not solved.converged[0] or not matrix.size:
        return None
    scheme, clusters = estimator.refits, (sample.slots, sample.schedule.labels)
    if scheme and (sentences := list(refit_doubts(solved, *clusters, name, scheme))):
        return " ".join(sentences)
    if not np.isfinite(matrix).all():
        lone = leverage.lone_labels(solved.problem.data, sample)
        cause = f"cluster {listing(lone)} has leverage 1" if lone else "a matrix in it is singular"
        return f"The {name} covariance is undefined: {cause}. Try {always_defined(solved)}."
    if (zero := solved.vanishing(estimator)[0]).any() and not _design_doubts(solved, sample):
        return (
            f"The {name} standard error of {listing(np.array(sample.names.mean)[zero])} is zero "
            "but for rounding: the clusters agree exactly, and show no variation. Its test and "
            'interval mean nothing. Use cov="mbn" or "model".'
        )
    spread = np.sqrt(np.abs(np.diag(matrix))).clip(min=1e-150)
    if np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0] < -1e-8:
        cause = ", as can happen when times are pooled over different clusters" * estimator.by_time
        return f'The {name} covariance is not positive semi-definite{cause}. Use cov="md" or "kc".'
    return None


def checked(report: Report, sample: Sample, cov: Cov | None, part: str = "mean") -> Estimator:
    """The estimator that `cov` names, after a warning if its matrix is doubtful."""
    estimator = report.estimator(cov)
    if doubt := covariance_doubt(report.solved, sample, estimator, part):
        warn(doubt)
    return estimator


def of_one_fit(test: Test, converged: bool, cause: str = "") -> Test:
    """The test of a batch of one, after a warning if it is undefined."""
    if converged and np.isnan(test.statistic[0]):
        warn(f"The test is undefined: {cause}the covariance of its contrasts is singular.")
    sign = int(np.ravel(test.sign)[0])
    return Test(float(test.statistic[0]), test.df_num, float(test.df_den[0]), sign)


def remarks(solved: Solved, sample: Sample, estimator: Estimator) -> Iterator[str]:
    """What a reader of the summary should know, though nothing is wrong."""
    if dropped := len(sample.index) - len(sample.frame):
        yield (
            f"{dropped:,} of {len(sample.index):,} rows were dropped for missing values or zero "
            f"weight, and with them {sample.dropped_clusters:,} whole "
            f"cluster{'' if sample.dropped_clusters == 1 else 's'}."
        )
    if sample.outcome.event is not None:
        yield f"The event is {sample.outcome.name} = {sample.outcome.event}."
    for label, event in sample.events.items():
        yield f"The {label} is the chance that {event.name} = {event.event}."
    if levels := sample.family.remark(sample.outcome.name):
        yield levels
    if references := sample.terms.references:
        yield f"Reference levels: {', '.join(f'{k} = {v}' for k, v in references.items())}."
    if inside := list(sample.terms.interactions):
        yield (
            f"{listing(inside)} {'are' if inside[1:] else 'is'} also in an interaction, so such a "
            "coefficient is an effect at the others' reference levels, or at 0. anova() and "
            "marginal_effects() average over them."
        )
    if empty := sample.terms.empty:
        yield f"No row has {listing(empty)}, which was left out: its effect is taken as 0."
    if sample.time_unit:
        yield f"The time unit of the correlation is {sample.time_unit}."
    if not all(0 <= rate <= 1 for rate in intraclass.decay_rates(solved)):
        yield "The rate of decay is outside 0 to 1, so the correlations do not fall with the lag."
    if (status := solved.solution.status[0]) in (Status.RESCUED_DAMPING, Status.RESCUED_LBFGS):
        how = "damped steps" if status == Status.RESCUED_DAMPING else "L-BFGS"
        yield f"Plain scoring failed, and the equations were solved by {how}."
    if estimator.name == "robust" and (clusters := int(solved.n_clusters[0])) < FEW_CLUSTERS:
        yield (
            f"With few clusters ({clusters}) the plain sandwich tends to be too small. "
            'Prefer cov="md", df="k-p", or measure the error rates with fit.calibrate.'
        )
