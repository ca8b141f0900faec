"""Named inference on a solved batch: what single fits, batches and studies all report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError
from geejax.inference import covariances, degrees, hypotheses, significance
from geejax.inference.covariances import Estimator
from geejax.inference.hypotheses import Hypothesis, Names
from geejax.inference.pieces import Pieces
from geejax.inference.significance import Test
from geejax.runtime.constraints import under_null
from geejax.runtime.solved import Solved


def _step(pieces: Pieces) -> Array:
    return pieces.influence.sum(0)


@dataclass(frozen=True)
class Report:
    """The first of `covs`, and `df`, are the defaults. Arrays have replicates first."""

    solved: Solved
    names: Names
    covs: Sequence[Estimator]
    df: str | float

    def estimator(self, cov: Any) -> Estimator:
        own = {estimator.name: estimator for estimator in self.covs}
        if cov is None:
            return self.covs[0]
        return own[cov] if isinstance(cov, str) and cov in own else covariances.resolve(cov)

    def reference(self, df: Any) -> str | float:
        return self.df if df is None else degrees.resolve(df)

    def errors(self, cov: Any, part: str = "mean") -> np.ndarray:
        matrix = self.solved.covariance(self.estimator(cov), part)
        return significance.root(np.diagonal(matrix, axis1=1, axis2=2))

    def degrees(self, contrasts: np.ndarray, cov: Any, df: Any) -> np.ndarray:
        return self.solved.degrees(self.estimator(cov), self.reference(df), contrasts)

    def part_degrees(self, part: str, cov: Any, df: Any) -> np.ndarray:
        return self.degrees(np.eye(sum(self.solved.sizes))[self.solved.part(part)], cov, df)

    def table(self, cov: Any, df: Any, part: str, level: float) -> dict[str, np.ndarray]:
        estimate = self.solved.estimates[:, self.solved.part(part)]
        error = self.errors(cov, part)
        return significance.columns(estimate, error, self.part_degrees(part, cov, df), level)

    def covering(self, contrasts: np.ndarray, cov: Any) -> tuple[np.ndarray, np.ndarray]:
        """The contrasts cut to the mean if they touch nothing else, and the matching covariance."""
        p = self.solved.sizes[0]
        part = "all" if contrasts[:, p:].any() else "mean"
        matrix = self.solved.covariance(self.estimator(cov), part)
        return contrasts[:, : matrix.shape[1]], matrix

    def hypothesis(self, hypothesis: Any, part: str = "mean") -> Hypothesis:
        if not isinstance(hypothesis, Hypothesis):
            hypothesis = hypotheses.parse(hypothesis, self.names, part)
        return hypotheses.independent(hypothesis)

    def _test(self, distance: np.ndarray, rows: np.ndarray, cov: Any, df: Any) -> Test:
        """A joint test takes the smallest of its rows' degrees of freedom."""
        rows, matrix = self.covering(rows, cov)
        statistic = significance.quadratic_form(distance, _sandwiched(rows, matrix))
        return Test(statistic, len(rows), self.degrees(rows, cov, df).min(1))

    def wald(self, hypothesis: Any, cov: Any, df: Any, part: str = "mean") -> Test:
        rows, values, _ = self.hypothesis(hypothesis, part)
        with np.errstate(all="ignore"):
            return self._test(self.solved.estimates @ rows.T - values, rows, cov, df)

    def score(self, hypothesis: Any, cov: Any, df: Any) -> Test:
        """(LBU)ᵀ(L·cov·Lᵀ)⁻¹(LBU) at the null fit; NaN where that did not converge."""
        estimator, found = self.estimator(cov), self.hypothesis(hypothesis)
        if estimator.refits:
            raise GeeError(
                f"A score test has no refits, so it cannot use {estimator.name}. Use md."
            )
        null = Report(under_null(self.solved, found), self.names, self.covs, self.df)
        step = np.where(null.solved.converged[:, None], null.solved.evaluate([_step])[0], np.nan)
        return null._test(step @ found.matrix[:, : step.shape[1]].T, found.matrix, estimator, df)


def _sandwiched(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """L·M·Lᵀ for each replicate, as two large products instead of many small ones."""
    (m, d), count = rows.shape, len(matrices)
    half = (matrices.reshape(-1, d) @ rows.T).reshape(count, d, m)
    return (half.swapaxes(1, 2).reshape(-1, d) @ rows.T).reshape(count, m, m)
