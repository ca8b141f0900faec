"""A fit's rows and clusters, as tables in the caller's order and with the caller's labels."""

from collections.abc import Hashable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax import limits
from geejax.errors import GeeError, choose, unknown
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference import diagnostics
from geejax.inference.covariances import Cov
from geejax.inference.pieces import Pieces
from geejax.packing.sample import Sample
from geejax.results import dropout_report
from geejax.runtime.runner import first


def row_values(solved: Solved, sample: Sample) -> dict[str, np.ndarray]:
    """What the model says of each row that was used."""
    blocks = first(solved.evaluate([diagnostics.fitted_rows])[0])
    rows, y = jax.tree.map(lambda *parts: sample.by_row(parts), *blocks), sample.outcome.values
    for name in (
        rows if dropout_report.weighted_by(solved) == "cluster" else rows.keys() & {"pearson"}
    ):
        rows[name][np.isnan(y)] = np.nan
    return rows | {
        "y": y,
        "precision": np.ones(len(y)) if sample.precision is None else sample.precision,
    }


def influence(solved: Solved, sample: Sample, by: str) -> pd.DataFrame:
    names = ["leverage", "cooks_distance", *(f"dfbeta_{name}" for name in sample.names.mean)]
    if choose("by", by, {"cluster": False, "row": True}):
        sample.family.require_one_residual("one-step deletion of a row", 'Use by="cluster".')
        if weights := solved.model.weights:
            raise GeeError(f'Under {weights} a visit cannot be left out. Use by="cluster".')
        values = sample.by_row(first(solved.evaluate([diagnostics.by_row])[0]))
        return pd.DataFrame(sample.in_place(values), sample.index, names)
    values = np.column_stack(first(solved.evaluate([diagnostics.by_cluster])[0]))[sample.slots]
    table = pd.DataFrame(values, sample.schedule.labels, names)
    table.insert(0, "size", sample.schedule.sizes)
    return table


def refitted(report: Report, sample: Sample, cov: Cov, part: str) -> pd.DataFrame:
    members, labels = report.scheme(cov).labels(sample.slots, sample.schedule.labels)
    return pd.DataFrame(report.refitted(cov, part)[0, members], labels, report.names.of(part))


def _blocks(pieces: Pieces) -> dict[str, Array]:
    return pieces.blocks


def _observed(pieces: Pieces) -> Array:
    return pieces.observed.information.sum(0)


def _expected(pieces: Pieces) -> Array:
    return pieces.joint.information.sum(0)


def cluster_blocks(solved: Solved, sample: Sample) -> dict[str, np.ndarray]:
    solved.check_joint()
    return {name: a[0, sample.slots] for name, a in solved.evaluate([_blocks])[0].items()}


def slope_matrix(solved: Solved, observed: bool) -> np.ndarray:
    solved.check_joint()
    return solved.evaluate([_observed if observed else _expected])[0][0]


def correlation_matrices(solved: Solved, sample: Sample) -> list[np.ndarray]:
    """Each block's working correlations, shaped (tiles, n, n, K)."""
    numbers = sum(float(bucket.rows.size) * bucket.rows.shape[1] for bucket in sample.buckets)
    limits.check_numbers(numbers, "The correlation matrices", "Read corr_coef instead.")
    return list(first(solved.evaluate([diagnostics.correlation_matrices])[0]))


def cluster_correlations(solved: Solved, sample: Sample) -> dict[int, np.ndarray]:
    found = {}
    for bucket, matrices in zip(sample.buckets, correlation_matrices(solved, sample), strict=True):
        for slot, cluster in enumerate(bucket.clusters):
            tile, place = divmod(slot, matrices.shape[-1])
            size = sample.schedule.sizes[cluster]
            found[int(cluster)] = matrices[tile, :size, :size, place]
    return found


def working_correlation(solved: Solved, sample: Sample, cluster: Hashable) -> pd.DataFrame:
    sample.family.require_one_residual("working correlation", "Use fit.local_odds_ratios().")
    schedule, labels = sample.schedule, list(sample.schedule.labels)
    if cluster is not None and cluster not in labels:
        raise unknown("cluster", cluster, labels)
    index = int(schedule.sizes.argmax()) if cluster is None else labels.index(cluster)
    times = [schedule.time_label(schedule.starts[index] + j) for j in range(schedule.sizes[index])]
    matrix = cluster_correlations(solved, sample)[index]
    spread = np.sqrt(np.diag(matrix))  # not 1 for rows that total several people
    return pd.DataFrame(matrix / np.outer(spread, spread), times, times)


def empirical_correlation(solved: Solved, sample: Sample) -> pd.DataFrame:
    sample.family.require_one_residual("empirical correlation", "Use fit.local_odds_ratios().")
    visits = solved.times("the empirical correlation")
    limits.check_numbers(visits**2.0, "The empirical correlation", "", limits.POOLED_TIMES**2)
    matrix = solved.evaluate([diagnostics.empirical_correlation], visits=visits)[0][0]
    return pd.DataFrame(matrix, sample.schedule.visit_labels(), sample.schedule.visit_labels())
