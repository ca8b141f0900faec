"""Named inference on a solved batch: what single fits, batches and studies all report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from geejax.errors import GeeError
from geejax.fitted.solved import Solved
from geejax.inference import covariances, degrees, hypotheses, significance, wald
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Hypothesis, Names, Statement
from geejax.inference.pieces import Pieces
from geejax.inference.significance import Test
from geejax.resampling.schemes import Resampling
from geejax.solver.driver import Solver


@np.errstate(invalid="ignore")  # a replicate with an infinite design already has its status
def under_null(solved: Solved, hypothesis: Hypothesis) -> Solved:
    """The full model, held at the estimates that satisfy the hypothesis."""
    solved = solved.gee
    data, p, m = solved.problem.data, solved.p, len(hypothesis.matrix)
    if hypothesis.matrix[:, p:].any():
        raise GeeError("This needs a hypothesis about the mean. For other parameters use wald.")
    rows = hypothesis.matrix[:, :p] @ np.asarray(data.basis)
    length = np.linalg.norm(rows, axis=2, keepdims=True)
    rows, values = rows / length, hypothesis.values[:, None] / length
    fixed = (np.linalg.pinv(rows) @ values)[..., 0]
    free = np.linalg.svd(rows)[2][:, m:]  # orthonormal, so the design stays so
    blocks = []
    for block in data.blocks:
        x = np.asarray(block.x)
        tiles, rows_shape, flat = x.shape[1], x.shape[3:], x.reshape(*x.shape[:3], -1)
        offset: Any = block.offset
        if hypothesis.values.any():  # else this shares the kernel of a model with fewer terms
            shift = (fixed[:, None, None] @ flat).reshape(-1, tiles, *rows_shape)
            offset = shift if offset is None else shift + np.asarray(offset)
        reduced = (free[:, None] @ flat).reshape(len(x), tiles, p - m, *rows_shape)
        blocks.append(block._replace(x=reduced, offset=offset))
    identity: Any = np.eye(p - m)[None]
    constant = (free @ np.asarray(data.constant)[..., None])[..., 0]
    data = data._replace(blocks=tuple(blocks), basis=identity, cobasis=identity, constant=constant)
    null = Solver(replace(solved.problem, data=data).by_cell, guess=solved.chosen_root).estimate()
    mean = fixed + (np.asarray(null.theta["mean"])[:, None] @ free)[:, 0]
    return Solved(solved.problem, null._replace(theta=null.theta | {"mean": mean}))


def _step(pieces: Pieces) -> Array:
    return pieces.influence.sum(0)


@dataclass(frozen=True)
class Report:
    """Solved fits with their parameters' names, and the default `cov` (the first) and `df`.

    Arrays have replicates first.
    """

    solved: Solved
    names: Names
    covs: Sequence[Estimator]
    df: Df

    def of_gee(self, what: str, cure: str) -> "Report":
        """The GEE alone, for a method that draws or reallocates the data, and can do no more."""
        if self.solved.model.before:
            raise GeeError(f"{what} cannot allow for {self.solved.model.weights}. {cure}")
        solved = self.solved.gee
        parts = {part: self.names.parts[part] for part in solved.sizes}
        return replace(self, solved=solved, names=replace(self.names, parts=parts))

    def estimator(self, cov: Cov | None) -> Estimator:
        if cov is None:
            return self.covs[0]
        by_name = {estimator.name: estimator for estimator in self.covs}
        return by_name[cov] if isinstance(cov, str) and cov in by_name else covariances.resolve(cov)

    def scheme(self, cov: Cov | None) -> Resampling:
        if (estimator := self.estimator(cov)).refits is None:
            raise GeeError(f'{estimator.name} makes no refits. Use "fij", "j1s" or "bootstrap".')
        return estimator.refits

    def refitted(self, cov: Cov | None, part: str) -> Float[np.ndarray, "R m d"]:
        """The estimates of each refit, or NaN where it failed."""
        refits = self.solved.refits(self.scheme(cov))
        return np.where(refits.ok[..., None], refits.estimates[..., self.solved.part(part)], np.nan)

    def reference(self, df: Df | None) -> Df:
        return self.df if df is None else degrees.resolve(df)

    def errors(self, cov: Cov | None, part: str = "mean") -> np.ndarray:
        matrix = self.solved.covariance(self.estimator(cov), part)
        errors = significance.root(np.diagonal(matrix, axis1=1, axis2=2))
        return np.where(self.solved.undetermined(part), np.nan, errors)

    def degrees(self, contrasts: np.ndarray, cov: Cov | None, df: Df | None) -> np.ndarray:
        return self.solved.degrees(self.estimator(cov), self.reference(df), contrasts)

    def part_degrees(self, part: str, cov: Cov | None, df: Df | None) -> np.ndarray:
        return self.degrees(np.eye(self.solved.part("all").stop)[self.solved.part(part)], cov, df)

    def table(
        self, cov: Cov | None, df: Df | None, part: str, level: float
    ) -> dict[str, np.ndarray]:
        estimate, error = self.solved.reported(part), self.errors(cov, part)
        return significance.columns(estimate, error, self.part_degrees(part, cov, df), level)

    def conditioned(self, contrasts: np.ndarray, cov: Cov | None) -> tuple[Solved, np.ndarray]:
        """The fits and the contrasts, with replicates first, in a basis where nothing cancels.

        That is the user's, unless the design has nearly collinear columns. The contrasts leave
        out the scale and correlation if they can.
        """
        p = self.solved.p
        rows = contrasts[None] if contrasts[:, p:].any() else contrasts[None, :, :p]
        if not self.estimator(cov).equivariant or self._in_working_basis is None:
            return self.solved, rows
        basis = np.asarray(self.solved.problem.data.basis)
        return self._in_working_basis, wald.in_working_basis(basis, rows)

    def covering(self, contrasts: np.ndarray, cov: Cov | None) -> tuple[np.ndarray, np.ndarray]:
        """Rows L and matrices M, both with replicates first, so that LMLᵀ covers the contrasts."""
        solved, rows = self.conditioned(contrasts, cov)
        part = "all" if rows.shape[2] > solved.p else "mean"
        return rows, solved.covariance(self.estimator(cov), part)

    @cached_property
    def _in_working_basis(self) -> Solved | None:
        """The same fits with the working design as their own, if the user's loses digits."""
        if not self.solved.loses_digits:
            return None
        problem, basis = self.solved.problem, self.solved.problem.data.basis
        identity: Any = np.broadcast_to(np.eye(basis.shape[1]), basis.shape).copy()
        problem = replace(problem, data=problem.data._replace(basis=identity, cobasis=identity))
        return Solved(problem, self.solved.solution)

    def hypothesis(self, hypothesis: Statement, part: str = "mean") -> Hypothesis:
        if not isinstance(hypothesis, Hypothesis):
            hypothesis = hypotheses.parse(hypothesis, self.names, part)
        return hypotheses.independent(hypothesis)

    def _test(
        self, distance: np.ndarray, hypothesis: Hypothesis, cov: Cov | None, df: Df | None
    ) -> Test:
        """The test that `distance` is 0, with the smallest of the rows' degrees of freedom."""
        rows, side = hypothesis.matrix, hypothesis.side
        sign = side and significance.sign(side, distance[:, 0])
        contrasts, matrix = self.covering(rows, cov)
        if len(rows) > 1 and self._in_working_basis is not None:
            distance, contrasts = wald.orthonormal(distance, contrasts)
        statistic = wald.statistic(distance, contrasts, matrix)
        return Test(statistic, len(rows), self.degrees(rows, cov, df).min(1), sign)

    def wald(
        self, hypothesis: Statement, cov: Cov | None, df: Df | None, part: str = "mean"
    ) -> Test:
        rows, values, *_ = parsed = self.hypothesis(hypothesis, part)
        with np.errstate(all="ignore"):
            distance = self.solved.estimates @ rows.T - values
            if rows[:, self.solved.p :].any():
                distance[self.solved.undetermined("all") @ (rows.T != 0)] = np.nan
            return self._test(distance, parsed, cov, df)

    @np.errstate(all="ignore")  # a replicate that failed may hold any number
    def score(self, hypothesis: Statement, cov: Cov | None, df: Df | None) -> Test:
        """(LBU)ᵀ(L·cov·Lᵀ)⁻¹(LBU) at the null fit; NaN where that did not converge."""
        parsed = self.hypothesis(hypothesis)
        return self.score_at(lambda: under_null(self.solved, parsed), parsed, cov, df)

    def score_at(
        self, null_fit: Callable[[], Solved], hypothesis: Hypothesis, cov: Cov | None, df: Df | None
    ) -> Test:
        """The score test, for a model held at any estimates that satisfy the hypothesis."""
        estimator = self.estimator(cov)
        if estimator.refits:
            raise GeeError(
                f"A score test has no refits, so it cannot use {estimator.name}. Use md."
            )
        null = Report(null_fit(), self.names, self.covs, self.df)
        step = np.where(null.solved.converged[:, None], null.solved.evaluate([_step])[0], np.nan)
        return null._test(step @ hypothesis.matrix[:, : step.shape[1]].T, hypothesis, estimator, df)
