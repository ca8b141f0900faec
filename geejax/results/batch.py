"""The fits of one model to many data sets, as users hold them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geejax.equations.status import LABELS
from geejax.errors import GeeError, listing, warn
from geejax.fitted.report import Report
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Statement
from geejax.inference.significance import Test
from geejax.results import intraclass, notes, tables


class BatchFit:
    """The result of `geejax.fit_batch`: NumPy arrays with replicates first.

    A replicate that did not converge holds NaN.
    """

    def __init__(self, report: Report) -> None:
        self._report, self._solved = report, report.solved

    def __len__(self) -> int:
        return self._solved.problem.count

    def __repr__(self) -> str:
        statuses = notes.tally(self._solved.solution.status)
        return f"<geejax.BatchFit of {len(self):,} replicates: {statuses}>"

    def _masked(self, values: np.ndarray) -> np.ndarray:
        """With NaN in the replicates that did not converge."""
        return np.where(self.converged.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)

    def _estimates(self, part: str) -> np.ndarray:
        self._warn_if_undetermined(part)
        return self._masked(self._solved.reported(part))

    def _warn_if_undetermined(self, part: str) -> None:
        if (lacking := self._solved.undetermined(part)).any():
            names = np.array(self._report.names.of(part))[lacking.any(0)]
            warn(
                f"In {lacking.any(1).sum():,} of {len(self):,} fits no pair of rows informs "
                f"{listing(names)}, which cannot be estimated there, and is NaN."
            )

    def _checked(self, cov: Cov | None, part: str = "mean", tested: ArrayLike = True) -> Estimator:
        """The estimator, after a warning if it is doubtful for those coefficients in some fits."""
        estimator = self._report.estimator(cov)
        if estimator.refits and (failed := self._solved.refits(estimator.refits).failed).any():
            warn(
                f"{failed.sum():,} refits for {estimator.name} failed, in {failed.any(1).sum():,} "
                "replicates, which use their other refits. See failed_refits()."
            )
        self._warn_if_undetermined(part)
        errors, lacking = self._report.errors(estimator, part), self._solved.undetermined(part)
        undefined = (np.isnan(errors) & ~lacking).any(1) & self.converged
        if undefined.any():
            warn(
                f"The {estimator.name} standard errors are undefined, and NaN, in "
                f"{undefined.sum():,} of {len(self):,} fits: a cluster has leverage 1, or a "
                f"matrix is singular or indefinite. Try {notes.always_defined(self._solved)}."
            )
        if (
            zero := self._solved.vanishing(estimator) & np.asarray(tested) & ~undefined[:, None]
        ).any():
            names = listing(np.array(self._report.names.mean)[zero.any(0)])
            warn(
                f"In {zero.any(1).sum():,} of {len(self):,} fits the {estimator.name} standard "
                f"error of {names} is zero but for rounding, since the clusters agree exactly. "
                "Its test means nothing."
            )
        return estimator

    @property
    def coef(self) -> np.ndarray:
        return self._estimates("mean")

    @property
    def scale_coef(self) -> np.ndarray:
        return self._estimates("scale")

    @property
    def corr_coef(self) -> np.ndarray:
        return self._estimates("corr")

    @property
    def theta(self) -> np.ndarray:
        """The negative binomial's estimated θ; infinite where counts are not overdispersed."""
        return self._masked(self._solved.negative_binomial_theta)

    @property
    def converged(self) -> np.ndarray:
        return self._solved.converged

    @property
    def status(self) -> np.ndarray:
        return LABELS[self._solved.solution.status]

    @property
    def n_iter(self) -> np.ndarray:
        return np.array(self._solved.solution.n_iter)

    @property
    def n_clusters(self) -> np.ndarray:
        return np.array(self._solved.n_clusters)

    def vcov(self, cov: Cov | None = None, part: str = "mean") -> np.ndarray:
        return self._masked(self._solved.covariance(self._checked(cov, part), part))

    def se(self, cov: Cov | None = None, part: str = "mean") -> np.ndarray:
        return self._masked(self._report.errors(self._checked(cov, part), part))

    def tidy(
        self,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "mean",
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """One row for each replicate and parameter."""
        table = tables.tidy(self._report, self._checked(cov, part), df, part, level, exponentiate)
        return self._by_replicate(table)

    def icc(
        self, cov: Cov | None = None, df: Df | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """One row for each replicate and intraclass correlation."""
        estimator, reference = intraclass.choices(self._report, cov, df)
        estimator = self._checked(estimator, "corr")
        return self._by_replicate(intraclass.table(self._report, estimator, reference, level))

    def _by_replicate(self, table: pd.DataFrame) -> pd.DataFrame:
        replicate = np.repeat(np.arange(len(self)), len(table) // len(self))
        table.loc[~self.converged[replicate], "estimate":] = np.nan
        table.insert(0, "replicate", replicate)
        return table.assign(status=self.status[replicate])

    def wald(
        self,
        hypothesis: Statement,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "mean",
    ) -> Test:
        """A Wald test in each replicate. Without `names`, the coefficients are x0, x1, ..."""
        tested = self._report.hypothesis(hypothesis, part).matrix[:, : self._solved.p].any(0)
        test = self._report.wald(hypothesis, self._checked(cov, tested=tested), df, part)
        return replace(test, statistic=self._masked(test.statistic))

    def score_test(
        self, hypothesis: Statement, cov: Cov | None = None, df: Df | None = None
    ) -> Test:
        """The generalized score test; NaN where the fit under the hypothesis did not converge."""
        return self._report.score(hypothesis, cov, df)

    def criteria(self, scale: ArrayLike | None = None) -> pd.DataFrame:
        """One row a replicate. `scale` is one number, or one for each replicate."""
        if scale is not None:
            scale = np.ravel(np.asarray(scale, float))
            if len(scale) not in (1, len(self)) or (scale <= 0).any():
                raise GeeError(f"scale must be one positive number, or {len(self)} of them.")
        return pd.DataFrame({k: self._masked(v) for k, v in self._solved.criteria(scale).items()})

    def refits(self, cov: Cov = "fij", part: str = "mean") -> np.ndarray:
        """The estimates by deleted cluster or bootstrap draw; NaN where one failed."""
        return self._report.refitted(cov, part)

    def failed_refits(self, cov: Cov = "fij") -> np.ndarray:
        """True for each deletion or draw that failed, in the replicates that converged."""
        return self._solved.refits(self._report.scheme(cov)).failed.copy()
