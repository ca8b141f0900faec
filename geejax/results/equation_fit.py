"""The root of a user's own equations, with no GEE, as users hold it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.equations.status import LABELS
from geejax.errors import warn
from geejax.fitted import faults
from geejax.fitted.report import Report
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Statement
from geejax.inference.significance import Test
from geejax.results import derived, inspection, notes, tables
from geejax.results.summary import Summary


class EquationFit:
    """The result of `geejax.solve`. Its methods are a `Fit`'s, and `part` names an equation."""

    def __init__(
        self, report: Report, clusters: pd.Index, slots: np.ndarray, n_obs: int, dropped: int
    ) -> None:
        self._report, self._solved = report, report.solved
        self._clusters, self._slots, self._dropped = clusters, slots, dropped
        self.n_obs, self.n_clusters = n_obs, len(clusters)

    def __repr__(self) -> str:
        size = f"{self.n_obs:,} rows in {self.n_clusters:,} clusters"
        return f"<geejax solution of {self._equations}: {size}, {self.status}>"

    @property
    def _equations(self) -> str:
        return ", ".join(equation.label for equation in self._solved.model.stacked)

    @property
    def _doubts(self) -> list[str]:
        few = (
            f"There are {self.n_clusters} clusters for {len(self.coef)} parameters, so their "
            "covariance is singular, and standard errors may be far too small."
        ) * (self.n_clusters <= len(self.coef))
        stopped = "The equations did not converge. Raise max_iter." * (not self.converged)
        return list(filter(None, (faults.explanation(self._solved, 0) or stopped, few)))

    def _covariance_doubt(self, estimator: Estimator) -> str:
        matrix, name = self._solved.covariance(estimator, "all")[0], estimator.name
        if not self.converged:
            return ""
        if scheme := estimator.refits:
            clusters = (self._slots, self._clusters)
            return " ".join(notes.refit_doubts(self._solved, *clusters, name, scheme))
        undefined = (
            f"The {name} covariance is undefined: a matrix in it is singular, as when one cluster "
            'alone determines a parameter. Try cov="fg" or "robust".'
        )
        return "" if np.isfinite(matrix).all() else undefined

    def _checked(self, cov: Cov | None, part: str = "all") -> Estimator:
        if doubt := self._covariance_doubt(estimator := self._report.estimator(cov)):
            warn(doubt)
        return estimator

    @property
    def coef(self) -> pd.Series:
        """All equations' parameters, in order."""
        names = self._report.names.of("all")
        return pd.Series(self._solved.estimates[0], names, name="estimate", copy=True)

    @property
    def converged(self) -> bool:
        return bool(self._solved.converged[0])

    @property
    def status(self) -> str:
        return str(LABELS[self._solved.solution.status[0]])

    @property
    def n_iter(self) -> int:
        return int(self._solved.solution.n_iter[0])

    def vcov(self, cov: Cov | None = None, part: str = "all") -> pd.DataFrame:
        names = self._report.names.of(part)
        matrix = self._solved.covariance(self._checked(cov), part)[0]
        return pd.DataFrame(matrix, names, names, copy=True)

    def se(self, cov: Cov | None = None, part: str = "all") -> pd.Series:
        errors = self._report.errors(self._checked(cov), part)[0]
        return pd.Series(errors, self._report.names.of(part), name="std_error")

    def tidy(
        self,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "all",
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """`exponentiate` acts on every estimate and interval."""
        table = tables.tidy(self._report, self._checked(cov), df, part, level, exponentiate=False)
        raised = ["estimate", "conf_low", "conf_high"] if exponentiate else []
        return table.assign(**{name: np.exp(table[name]) for name in raised})

    def summary(self, cov: Cov | None = None, df: Df | None = None, level: float = 0.95) -> Summary:
        estimator, df = self._report.estimator(cov), self._report.reference(df)
        report, shown = replace(self._report, covs=[estimator], df=df), {}
        for equation in self._solved.model.stacked:
            table = tables.tidy(report, None, None, equation.part, level, exponentiate=False)
            shown[equation.part] = table.drop(columns="df") if df == "normal" else table
        facts = {"Data": f"{self.n_obs:,} rows in {self.n_clusters:,} clusters"}
        doubts = filter(None, (*self._doubts, self._covariance_doubt(estimator)))
        remarks = [f"Warning: {doubt}" for doubt in doubts]
        remarks += [f"{self._dropped:,} rows were dropped for missing values."] * bool(
            self._dropped
        )
        facts |= tables.inference_facts(report, level)
        return Summary(f"Estimating equations: {self._equations}", facts, shown, remarks)

    def wald(
        self, hypothesis: Statement, cov: Cov | None = None, df: Df | None = None, part: str = "all"
    ) -> Test:
        test = self._report.wald(hypothesis, self._checked(cov), df, part)
        return notes.of_one_fit(test, self.converged)

    def combination(
        self,
        expression: Statement,
        *,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        return derived.combination(self._report, expression, self._checked, cov, df, level, "all")

    def transform(
        self,
        function: Callable[[Array], object],
        *,
        part: str = "all",
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        return derived.transform(self._report, function, part, self._checked(cov), df, level)

    def refits(self, cov: Cov = "fij", part: str = "all") -> pd.DataFrame:
        return inspection.refits(self._report, self._slots, self._clusters, cov, part)

    def jacobian(self) -> pd.DataFrame:
        """Minus the derivative of the summed scores."""
        return inspection.jacobian(self._report, observed=False)
