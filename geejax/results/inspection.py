"""A fit's rows and clusters: fitted values, residuals, influence, slopes and correlations."""

from collections.abc import Hashable
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax import limits
from geejax.correlation.local_odds import LocalOdds
from geejax.errors import GeeError, choose, unknown
from geejax.families.categorical import adjacent_pairs
from geejax.fitted.report import Report
from geejax.inference import diagnostics
from geejax.inference.covariances import Cov
from geejax.inference.pieces import Pieces
from geejax.packing.sample import Sample
from geejax.results import dropout_report
from geejax.runtime.runner import first, once

_USE_ODDS = "Use fit.local_odds_ratios()."


def _blocks(pieces: Pieces) -> dict[str, Array]:
    return pieces.blocks


def _observed(pieces: Pieces) -> Array:
    return pieces.observed.information.sum(0)


def _expected(pieces: Pieces) -> Array:
    return pieces.joint.information.sum(0)


def refits(
    report: Report, slots: np.ndarray, clusters: pd.Index, cov: Cov, part: str
) -> pd.DataFrame:
    members, labels = report.scheme(cov).labels(slots, clusters)
    return pd.DataFrame(report.refitted(cov, part)[0, members], labels, report.names.of(part))


def jacobian(report: Report, observed: bool) -> pd.DataFrame:
    report.solved.check_joint()
    matrix = report.solved.evaluate([_observed if observed else _expected])[0][0]
    return pd.DataFrame(matrix, report.names.of("all"), report.names.of("all"))


class Inspection:
    """The methods of a `Fit` that look inside it. Tables have the caller's order and labels."""

    def __init__(self, report: Report, sample: Sample) -> None:
        self._report, self._sample, self._solved = report, sample, report.solved

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """What the model says of each row that was used."""
        sample, y = self._sample, self._sample.outcome.values
        blocks = first(self._solved.evaluate([diagnostics.fitted_rows])[0])
        rows = jax.tree.map(lambda *parts: sample.by_row(parts), *blocks)
        for name in rows:
            if name == "pearson" or dropout_report.weighted_by(self._solved) == "cluster":
                rows[name][np.isnan(y)] = np.nan  # at the missed visits
        precision = np.ones(len(y)) if sample.precision is None else sample.precision
        return rows | {"y": y, "precision": precision}

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The mean of each of the caller's rows, or its probability of each level.

        NaN in the rows that were dropped.
        """
        return self._sample.labelled(self._rows["mean"], "fitted")

    def residuals(self, kind: str = "response") -> pd.Series | pd.DataFrame:
        """`kind` is "response", "pearson", "standardized", "working" or "deviance"."""
        theta = first(self._solved.solution.theta)
        values = self._solved.model.family.residuals(kind, self._rows, theta)
        return self._sample.labelled(values, kind)

    def diagnostics(self, by: str = "cluster") -> pd.DataFrame:
        """Leverage, and one-step Cook's distance and DFBETA, by "cluster" or by "row"."""
        solved, sample = self._solved, self._sample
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

    def refits(self, cov: Cov = "fij", part: str = "mean") -> pd.DataFrame:
        """The estimates without each cluster, or of each bootstrap draw; NaN where one failed."""
        return refits(self._report, self._sample.slots, self._sample.schedule.labels, cov, part)

    def blocks(self, by_cluster: bool = False) -> dict[str, np.ndarray]:
        """Yan and Fine's A to F, signed so that H = [[A, 0, 0], [−B, C, 0], [−D, −E, F]]."""
        self._solved.check_joint()
        by_slot = self._solved.evaluate([_blocks])[0]
        blocks = {name: block[0, self._sample.slots] for name, block in by_slot.items()}
        return blocks if by_cluster else {name: block.sum(0) for name, block in blocks.items()}

    def jacobian(self, observed: bool = False) -> pd.DataFrame:
        """The slope matrix H, or with `observed` minus the full Jacobian of the equations."""
        return jacobian(self._report, observed)

    def _cluster_correlations(self) -> dict[int, np.ndarray]:
        """Each cluster's working correlation matrix, by the cluster's position."""
        buckets, sizes = self._sample.buckets, self._sample.schedule.sizes
        numbers = sum(float(bucket.rows.size) * bucket.rows.shape[1] for bucket in buckets)
        limits.check_numbers(numbers, "The correlation matrices", "Read corr_coef instead.")
        blocks = first(self._solved.evaluate([diagnostics.correlation_matrices])[0])
        matrices = {}
        for bucket, block in zip(buckets, blocks, strict=True):  # a block is (tiles, n, n, K)
            for slot, cluster in enumerate(bucket.clusters):
                tile, place = divmod(slot, block.shape[-1])
                matrices[int(cluster)] = block[tile, : sizes[cluster], : sizes[cluster], place]
        return matrices

    def working_correlation(self, cluster: Hashable = None) -> pd.DataFrame:
        """The matrix R of one cluster; by default the largest."""
        self._sample.family.require_one_residual("working correlation", _USE_ODDS)
        schedule, labels = self._sample.schedule, list(self._sample.schedule.labels)
        if cluster is not None and cluster not in labels:
            raise unknown("cluster", cluster, labels)
        index = int(schedule.sizes.argmax()) if cluster is None else labels.index(cluster)
        matrix = self._cluster_correlations()[index]
        times = [schedule.time_label(schedule.starts[index] + j) for j in range(len(matrix))]
        spread = np.sqrt(np.diag(matrix))  # not 1 for rows that total several people
        return pd.DataFrame(matrix / np.outer(spread, spread), times, times)

    def local_odds_ratios(self) -> pd.DataFrame:
        """The working odds ratios of neighbouring levels at an earlier and a later time."""
        structure, theta = self._solved.model.structure, self._solved.solution.theta
        if not isinstance(structure, LocalOdds):
            raise GeeError("Only a fit with corr=geejax.local_odds(...) has local odds ratios.")
        log_odds = once(structure.log_odds, (), structure.by_group(theta["corr"][0]))
        ratios = np.exp(np.diff(np.diff(log_odds, axis=0), axis=1)).transpose(2, 0, 1)
        times, tables = self._sample.schedule.visit_labels(), ["all"]
        if not structure.pooled:
            tables = [f"{times[j]}, {times[k]}" for j, k in structure.visit_pairs]
        pairs = adjacent_pairs(self._sample.family.levels)
        index = pd.MultiIndex.from_product([tables, pairs], names=["times", "earlier"])
        return pd.DataFrame(ratios.reshape(len(index), -1), index, pd.Index(pairs, name="later"))

    def empirical_correlation(self) -> pd.DataFrame:
        """The correlation of the standardized residuals, for each pair of times."""
        self._sample.family.require_one_residual("empirical correlation", _USE_ODDS)
        visits = self._solved.problem.count_times("the empirical correlation")
        limits.check_numbers(visits**2.0, "The empirical correlation", "", limits.POOLED_TIMES**2)
        matrix = self._solved.evaluate([diagnostics.empirical_correlation], visits=visits)[0][0]
        times = self._sample.schedule.visit_labels()
        return pd.DataFrame(matrix, times, times)
