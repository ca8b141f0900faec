"""Named inference on a solved batch: what single fits, batches and studies all report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError
from geejax.fitted.null_fit import under_null
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees, hypotheses, significance
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Hypothesis, Names, Statement
from geejax.inference.pieces import Pieces
from geejax.inference.significance import Test


def _step(pieces: Pieces) -> Array:
    return pieces.influence.sum(0)


@dataclass(frozen=True)
class Report:
    """The first of `covs`, and `df`, are the defaults. Arrays have replicates first."""

    solved: Solved
    names: Names
    covs: Sequence[Estimator]
    df: Df

    def estimator(self, cov: Cov | None) -> Estimator:
        own = {estimator.name: estimator for estimator in self.covs}
        if cov is None:
            return self.covs[0]
        return own[cov] if isinstance(cov, str) and cov in own else covariances.resolve(cov)

    def reference(self, df: Df | None) -> Df:
        return self.df if df is None else degrees.resolve(df)

    def errors(self, cov: Cov | None, part: str = "mean") -> np.ndarray:
        matrix = self.solved.covariance(self.estimator(cov), part)
        return significance.root(np.diagonal(matrix, axis1=1, axis2=2))

    def degrees(self, contrasts: np.ndarray, cov: Cov | None, df: Df | None) -> np.ndarray:
        return self.solved.degrees(self.estimator(cov), self.reference(df), contrasts)

    def part_degrees(self, part: str, cov: Cov | None, df: Df | None) -> np.ndarray:
        return self.degrees(np.eye(sum(self.solved.sizes))[self.solved.part(part)], cov, df)

    def table(
        self, cov: Cov | None, df: Df | None, part: str, level: float
    ) -> dict[str, np.ndarray]:
        estimate = self.solved.estimates[:, self.solved.part(part)]
        error = self.errors(cov, part)
        return significance.columns(estimate, error, self.part_degrees(part, cov, df), level)

    def covering(self, contrasts: np.ndarray, cov: Cov | None) -> tuple[np.ndarray, np.ndarray]:
        """Rows L and matrices M, both with replicates first, so that LMLᵀ covers the contrasts.

        They leave out the scale and correlation if the contrasts do. For a design with nearly
        collinear columns they are in its working basis, where nothing cancels.
        """
        p, estimator = self.solved.sizes[0], self.estimator(cov)
        part = "all" if contrasts[:, p:].any() else "mean"
        rows = contrasts[None, :, : self.solved.part(part).stop]
        if not estimator.equivariant or self._in_working_basis is None:
            return rows, self.solved.covariance(estimator, part)
        mean = rows[..., :p] @ np.asarray(self.solved.problem.data.basis)
        others = np.broadcast_to(rows[..., p:], (*mean.shape[:2], rows.shape[2] - p))
        return np.concatenate([mean, others], 2), self._in_working_basis.covariance(estimator, part)

    @cached_property
    def _in_working_basis(self) -> Solved | None:
        """The same fits with the working design as their own, if the user's loses digits."""
        if not self.solved.loses_digits:
            return None
        problem, basis = self.solved.problem, self.solved.problem.data.basis
        identity: Any = np.broadcast_to(np.eye(basis.shape[1]), basis.shape).copy()
        problem = replace(problem, data=problem.data._replace(basis=identity, cobasis=identity))
        return Solved(problem, self.solved.solution, self.solved.times)

    def hypothesis(self, hypothesis: Statement, part: str = "mean") -> Hypothesis:
        if not isinstance(hypothesis, Hypothesis):
            hypothesis = hypotheses.parse(hypothesis, self.names, part)
        return hypotheses.independent(hypothesis)

    def _test(self, distance: np.ndarray, rows: np.ndarray, cov: Cov | None, df: Df | None) -> Test:
        """A joint test takes the smallest of its rows' degrees of freedom."""
        own, matrix = self.covering(rows, cov)
        if len(rows) > 1 and self._in_working_basis is not None:
            own, distance = _orthonormal(own, distance)
        statistic = significance.quadratic_form(distance, _sandwiched(own, matrix))
        return Test(statistic, len(rows), self.degrees(rows, cov, df).min(1))

    def wald(
        self, hypothesis: Statement, cov: Cov | None, df: Df | None, part: str = "mean"
    ) -> Test:
        rows, values, _ = self.hypothesis(hypothesis, part)
        with np.errstate(all="ignore"):
            return self._test(self.solved.estimates @ rows.T - values, rows, cov, df)

    @np.errstate(all="ignore")  # a replicate that failed may hold any number
    def score(self, hypothesis: Statement, cov: Cov | None, df: Df | None) -> Test:
        """(LBU)ᵀ(L·cov·Lᵀ)⁻¹(LBU) at the null fit; NaN where that did not converge."""
        found = self.hypothesis(hypothesis)
        return self.score_at(lambda: under_null(self.solved, found), found.matrix, cov, df)

    def score_at(
        self, null_fit: Callable[[], Solved], rows: np.ndarray, cov: Cov | None, df: Df | None
    ) -> Test:
        """The same for a model held at any estimates that satisfy the hypothesis."""
        estimator = self.estimator(cov)
        if estimator.refits:
            raise GeeError(
                f"A score test has no refits, so it cannot use {estimator.name}. Use md."
            )
        null = Report(null_fit(), self.names, self.covs, self.df)
        step = np.where(null.solved.converged[:, None], null.solved.evaluate([_step])[0], np.nan)
        return null._test(step @ rows[:, : step.shape[1]].T, rows, estimator, df)


def _sandwiched(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """L·M·Lᵀ for each replicate, as two large products instead of many small ones."""
    if len(rows) > 1:
        return rows @ matrices @ rows.swapaxes(1, 2)
    (_, m, d), count = rows.shape, len(matrices)
    half = (matrices.reshape(-1, d) @ rows[0].T).reshape(count, d, m)
    return (half.swapaxes(1, 2).reshape(-1, d) @ rows[0].T).reshape(count, m, m)


def _orthonormal(rows: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same hypothesis in orthonormal rows, and the estimates' distance from it."""
    usable = np.isfinite(rows).all((1, 2), keepdims=True) & rows.any((1, 2), keepdims=True)
    axes, upper = np.linalg.qr(np.where(usable, rows, np.eye(*rows.shape[1:])).swapaxes(1, 2))
    moved = np.linalg.solve(upper.swapaxes(1, 2), distance[..., None])[..., 0]
    return axes.swapaxes(1, 2), np.where(usable[:, 0], moved, np.nan)
