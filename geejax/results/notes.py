"""What a fit must say about itself: doubts, which warn, and notes for its summary."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Array

from geejax.equations.dispersion import Dispersion
from geejax.equations.status import LABELS, Status, converged
from geejax.errors import listing
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference.covariances import Estimator
from geejax.packing.sample import Sample
from geejax.resampling.schemes import Resampling
from geejax.results import intraclass, sparsity
from geejax.runtime.runner import first
from geejax.solver.rescue import EIGENVALUE_FLOOR
from geejax.tensors.blocks import Data, live_rows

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


def _moving_terms(solved: Solved, names: list[str]) -> str:
    """The coefficients that carry the last step, each measured by its column's length."""
    data = solved.problem.data
    step = np.asarray(data.basis)[0] @ np.asarray(solved.solution.step)[0]
    size = np.nan_to_num(np.abs(step) * np.linalg.norm(np.asarray(data.cobasis)[0], axis=0))
    return listing(name for name, s in zip(names, size, strict=True) if s >= 0.02 * size.max())


def status_message(solved: Solved, names: list[str]) -> str | None:
    status = Status(int(solved.solution.status[0]))
    if status == Status.SEPARATED:
        return (
            f"The fit did not converge because of separation: {_moving_terms(solved, names)} can "
            "predict some outcomes perfectly, so the estimates run to infinity and their standard "
            'errors mean nothing. Use penalty="firth" for finite estimates, or merge sparse levels.'
        )
    if status == Status.MAX_ITER:
        known = {"scale": "the scale", "corr": "the correlation"}
        parts = [known.get(equation.name, equation.name) for equation in solved.model.followers]
        parts.insert(0, f"the coefficients ({_moving_terms(solved, names)})")
        moving = parts[int(np.argmax(np.nan_to_num(solved.solution.change[0], nan=np.inf)))]
        return (
            f"The fit did not converge in {solved.problem.max_iter} iterations: {moving} kept "
            "moving. Raise max_iter, or try a simpler working correlation or the canonical link."
        )
    return _ADVICE.get(status)


def full_leverage(data: Data) -> list[int]:
    """The slots of the clusters without which a shared design loses rank. At most p can."""
    if any(len(block.x) > 1 for block in data.blocks):
        return []
    masks = [np.asarray(live_rows(block).any(0)) for block in data.blocks]
    found, first, rows = [], 0, sum(mask.sum() for mask in masks)
    for block, mask in zip(data.blocks, masks, strict=True):
        tiles, size, clusters = mask.shape
        x = np.broadcast_to(block.x[0], (*block.x.shape[1:-1], clusters))
        if float(data.reach.max()) ** 2 * size >= rows * (1 - 1e-6):
            trace = (np.einsum("tpnk,tpnk->tnk", x, x) * mask).sum(1)
            for tile, slot in np.argwhere(trace > rows * (1 - 1e-6)).tolist():
                own = x[tile, :, :, slot] * mask[tile, :, slot]
                if np.linalg.norm(own, 2) ** 2 > rows * (1 - 1e-9):
                    found.append(first + tile * clusters + slot)
        first += tiles * clusters
    return found if data.slots is None else np.flatnonzero(np.isin(data.slots[0], found)).tolist()


def lone_clusters(data: Data, sample: Sample) -> list[Hashable]:
    """The labels of the clusters with leverage 1."""
    slots = full_leverage(data)
    return list(sample.schedule.labels[np.isin(sample.slots, slots)]) if slots else []


def design_doubt(clusters: int, p: int, alone: Sequence[Hashable]) -> str | None:
    """What is wrong with the sandwich whatever the outcome."""
    if clusters <= p:
        return (
            f"There are {clusters} clusters and {p} coefficients. With no more clusters than "
            "coefficients, the sandwich is singular and its standard errors are too small. "
            'Only cov="model" and cov="mbn" still make sense, and with a dummy for each cluster, '
            'cov="cr2" for the terms that vary within clusters.'
        )
    if alone:
        return (
            f"Cluster {listing(alone)} has leverage 1: without it some coefficient cannot be "
            "estimated. So md, kc and the jackknives are undefined, and robust and cr2 understate "
            'that coefficient\'s variance. cov="model" and cov="mbn" still make sense.'
        )
    return None


def doubts(solved: Solved, sample: Sample) -> list[str]:
    alone = lone_clusters(solved.problem.data, sample)
    found = [
        status_message(solved, list(sample.names.mean)),
        sparsity.doubt(solved.model.family, sample) if solved.converged[0] else None,
        design_doubt(int(solved.n_clusters[0]), solved.p, alone),
        intraclass.rate_doubt(solved),
        intraclass.lone_people_doubt(solved),
    ]
    if solved.model.find(Dispersion) and solved.converged[0] and np.isinf(solved.theta[0]):
        found.append(
            "The counts show no overdispersion, so theta is infinite and this is the Poisson fit "
            "with a scale of 1."
        )
    if (
        sample.corr_name != "independence"
        and sample.schedule.sizes.max() == 1
        and not solved.sizes["corr"]
    ):
        found.append(
            "Every cluster has one row, so no correlation can be estimated and independence "
            "was used. Check groups."
        )
    return [message for message in found if message]


def tally(status: Array | np.ndarray) -> str:
    counts = Counter(LABELS[status].tolist()).most_common()
    return listing(f"{count:,} {label}" for label, count in counts)


def batch_doubts(status: Array | np.ndarray, noun: str, of_design: str | None) -> list[str]:
    """The warnings of many fits, which are counts. `noun` says what they are fits of."""
    found, share = [of_design] if of_design else [], f"of {len(status):,} {noun}"
    if len(failed := status[~converged(status)]):
        found.append(
            f"{len(failed):,} {share} did not converge, and hold NaN: {tally(failed)}. See status."
        )
    if shrunk := (status == Status.CORRELATION_SHRUNK).sum():
        found.append(
            f"In {shrunk:,} {share} the estimated correlation was not positive definite, and was "
            "shrunk toward the identity. They count as converged. See status."
        )
    return found


def _refit_doubt(solved: Solved, sample: Sample, estimator: Estimator, scheme: Resampling) -> str:
    members, labels = scheme.labels(sample.slots, sample.schedule.labels)
    _, _, failed, shrunk = first(solved.refits(scheme))

    def which(flags: np.ndarray) -> str:
        return scheme.describe(labels[flags[members]], len(labels))

    found = []
    if failed.any():
        found.append(
            f"Refits for {estimator.name} failed in {which(failed)}. "
            "It uses the others, and may be too small."
        )
    if shrunk.any():
        found.append(
            f"For {estimator.name}, the correlation was not positive definite in {which(shrunk)}. "
            "It was shrunk there, and those refits are used."
        )
    return " ".join(found)


def covariance_doubt(solved: Solved, sample: Sample, estimator: Estimator, part: str) -> str | None:
    matrix, name = solved.covariance(estimator, part)[0], estimator.name
    if not solved.converged[0] or not matrix.size:
        return None
    if estimator.refits and (doubt := _refit_doubt(solved, sample, estimator, estimator.refits)):
        return doubt
    if not np.isfinite(matrix).all():
        alone = lone_clusters(solved.problem.data, sample)
        cause = (
            f"cluster {listing(alone)} has leverage 1" if alone else "a matrix in it is singular"
        )
        return f'The {name} covariance is undefined: {cause}. Try cov="mbn", "fg" or "model".'
    spread = np.sqrt(np.abs(np.diag(matrix))).clip(min=1e-150)
    if np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0] < -1e-8:
        cause = ", as can happen when times are pooled over different clusters" * estimator.by_time
        return f'The {name} covariance is not positive semi-definite{cause}. Use cov="md" or "kc".'
    return None


def remarks(report: Report, sample: Sample, estimator: Estimator) -> list[str]:
    """What a reader of the summary should know, though nothing is wrong."""
    found, dropped = [], len(sample.index) - len(sample.frame)
    status, clusters = report.solved.solution.status[0], int(report.solved.n_clusters[0])
    if dropped:
        found.append(
            f"{dropped:,} of {len(sample.index):,} rows were dropped for missing values or zero "
            f"weight, and with them {sample.dropped_clusters:,} whole "
            f"cluster{'' if sample.dropped_clusters == 1 else 's'}."
        )
    if sample.outcome.event is not None:
        found.append(f"The event is {sample.outcome.name} = {sample.outcome.event}.")
    if levels := sample.family.remark(sample.outcome.name):
        found.append(levels)
    if references := sample.terms.references:
        found.append(f"Reference levels: {', '.join(f'{k} = {v}' for k, v in references.items())}.")
    if inside := list(sample.terms.interactions):
        found.append(
            f"{listing(inside)} {'are' if inside[1:] else 'is'} also in an interaction, so such a "
            "coefficient is an effect at the others' reference levels, or at 0. anova() and "
            "marginal_effects() average over them."
        )
    if sample.time_unit:
        found.append(f"The time unit of the correlation is {sample.time_unit}.")
    if remark := intraclass.rate_remark(report.solved):
        found.append(remark)
    if status in (Status.RESCUED_DAMPING, Status.RESCUED_LBFGS):
        how = "damped steps" if status == Status.RESCUED_DAMPING else "L-BFGS"
        found.append(f"Plain scoring failed, and the equations were solved by {how}.")
    if estimator.name == "robust" and clusters < FEW_CLUSTERS:
        found.append(
            f"With few clusters ({clusters}) the plain sandwich tends to be too small. "
            'Prefer cov="md", df="k-p", or measure the error rates with fit.calibrate.'
        )
    return found
