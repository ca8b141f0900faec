"""One fitted model, as users hold it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.equations.status import LABELS
from geejax.errors import GeeError, between, choose
from geejax.fitted.report import Report
from geejax.inference import hypotheses
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Statement
from geejax.inference.significance import Test
from geejax.options.record import Column
from geejax.packing.sample import Sample
from geejax.packing.versions import Repacker
from geejax.results import anova, derived, dropout_report, intraclass, notes, tables
from geejax.results.calibration import real_size
from geejax.results.margins.methods import Standardisation
from geejax.results.plots import fit_plots
from geejax.results.randomisation import tests
from geejax.results.randomisation.allocations import Randomised
from geejax.results.summary import Summary
from geejax.runtime.waiting import activity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Standardisation):
    """The result of `geejax.gee`.

    `cov` and `df` default everywhere to those given at the fit. `part` is "mean", "scale",
    "corr", the name of a stacked equation, or "all".
    """

    def __init__(
        self, report: Report, sample: Sample, repacker: Repacker, dropout_fit: "Fit | None" = None
    ) -> None:
        super().__init__(report, sample)
        self._repacker, self._dropout_fit = repacker, dropout_fit
        self._doubts = list(notes.fit_doubts(self._solved, sample))
        if dropout_fit is not None:
            weights, staying = self._dropout_weights, dropout_fit.fitted.to_numpy()
            self._doubts += dropout_report.doubts(self._solved, sample, weights, staying)

    def __repr__(self) -> str:
        size = f"{self.n_obs:,} rows in {self.n_clusters:,} clusters"
        return f"<geejax.Fit {self._sample.formula!r}: {size}, {self.status}>"

    def _named(self, values: np.ndarray, part: str, name: str) -> pd.Series:
        terms = pd.Index(self._report.names.of(part), dtype=str)
        return pd.Series(values, terms, name=name, copy=True)

    def _estimates(self, part: str) -> pd.Series:
        return self._named(self._solved.reported(part)[0], part, "estimate")

    @property
    def coef(self) -> pd.Series:
        return self._estimates("mean")

    @property
    def scale_coef(self) -> pd.Series:
        """γ on the link scale. Empty if the scale is fixed."""
        return self._estimates("scale")

    @property
    def corr_coef(self) -> pd.Series:
        """α on the link scale."""
        return self._estimates("corr")

    @property
    def theta(self) -> float:
        """The negative binomial's estimated θ. `scale_coef` holds 1/θ."""
        return float(self._solved.negative_binomial_theta[0])

    @property
    def converged(self) -> bool:
        return bool(self._solved.converged[0])

    @property
    def status(self) -> str:
        return str(LABELS[self._solved.solution.status[0]])

    @property
    def n_iter(self) -> int:
        return int(self._solved.solution.n_iter[0])

    @property
    def n_obs(self) -> int:
        return self._sample.n_obs

    @property
    def n_clusters(self) -> int:
        return len(self._sample.schedule.labels)

    @property
    def dropout_fit(self) -> "Fit | None":
        """The logistic model for being seen, on the visits at risk. None without `dropout`."""
        return self._dropout_fit

    @cached_property
    def _dropout_weights(self) -> np.ndarray:
        return dropout_report.weights(self._solved, self._sample)

    @property
    def dropout_weights(self) -> pd.Series | None:
        """The weight of each of the caller's rows: 0 at a missed visit. None without `dropout`."""
        if self._dropout_fit is None:
            return None
        weights = self._sample.in_place(self._dropout_weights)
        return pd.Series(weights, self._sample.index, name="dropout_weights")

    def vcov(self, cov: Cov | None = None, part: str = "mean") -> pd.DataFrame:
        names = self._report.names.of(part)
        matrix = self._solved.covariance(self._checked(cov, part), part)[0]
        return pd.DataFrame(matrix, names, names, copy=True)

    def se(self, cov: Cov | None = None, part: str = "mean") -> pd.Series:
        errors = self._report.errors(self._checked(cov, part), part)
        return self._named(errors[0], part, "std_error")

    def tidy(
        self,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "mean",
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """One row a parameter. `exponentiate` acts on the mean's estimates and intervals.

        `std_error` always stays on the link's scale.
        """
        return tables.tidy(self._report, self._checked(cov, part), df, part, level, exponentiate)

    def icc(
        self, cov: Cov | None = None, df: Df | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The intraclass correlations, whatever the link, with intervals that follow their skew."""
        estimator, reference = intraclass.choices(self._report, cov, df)
        return intraclass.table(self._report, self._checked(estimator, "corr"), reference, level)

    def summary(
        self,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "mean",
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> Summary:
        """`part="all"` adds standard errors for the scale and the correlation."""
        covs, df = [self._report.estimator(cov)], self._report.reference(df)
        report = replace(self._report, covs=covs, df=df)
        summary = tables.summary(report, self._sample, self._doubts, part, level, exponentiate)
        if self._dropout_fit is None:
            return summary
        staying = self._dropout_fit.tidy(level=level) if self._dropout_fit.converged else None
        return dropout_report.in_summary(summary, self._solved, self._dropout_weights, staying)

    def side_by_side(
        self, cov: Cov | Sequence[Cov] | None = None, df: Df | None = None
    ) -> pd.DataFrame:
        """Standard errors and p-values under a list of estimators, or all that apply."""
        return tables.side_by_side(self._report, self._sample, cov, df)

    def wald(
        self,
        hypothesis: Statement,
        cov: Cov | None = None,
        df: Df | None = None,
        part: str = "mean",
    ) -> Test:
        """Test linear equations such as "arm = 0, t = 2*x", a term's name, or a matrix.

        One inequality, such as "arm >= 0.2", is the null hypothesis of a one-sided test.
        """
        parsed = self._report.hypothesis(hypothesis, part)
        joint = parsed.matrix[:, len(self.coef) :].any()
        estimator = self._checked(cov, "all" if joint else "mean")
        return notes.of_one_fit(self._report.wald(parsed, estimator, df), self.converged)

    def score_test(
        self, hypothesis: Statement, cov: Cov | None = None, df: Df | None = None
    ) -> Test:
        """The generalized score test, from a fit under the hypothesis."""
        test = self._report.score(hypothesis, cov, df)
        return notes.of_one_fit(
            test, self.converged, "the fit under the hypothesis did not converge, or "
        )

    def permutation_test(
        self,
        variable: str,
        *,
        period: Column | None = None,
        sequence: Column | None = None,
        strata: Column | Sequence[str] | None = None,
        allocations: object = None,
        statistic: str = "wald",
        cov: Cov | None = None,
        reps: int = 10_000,
        seed: int = 0,
        interval: bool = False,
        level: float = 0.95,
    ) -> tests.ResamplingTest:
        """Test a randomised treatment by refitting the model under other allocations of it.

        Clusters exchange their values of `variable`, or with `period` their whole sequences,
        within any `strata`. Or `allocations` lists the allowed ones: each has a value for each
        cluster, and with `period` for each of its periods. `statistic` is "wald" or "estimate".
        Where clusters miss periods, `sequence` names the column that says which they were given.
        The `interval` is for the coefficient, and holds the values that the test does not reject.
        """
        at_risk = None if self._dropout_fit is None else self._dropout_fit._sample
        report = self._report.of_gee("permutation_test", "Use wild_test.")
        trial = tests.Trial(report, self._sample, self._repacker, at_risk)
        randomised = Randomised(variable, period, sequence, strata, allocations)
        choices = (statistic, cov, (reps, seed), level if interval else None)
        with activity("permuting"):
            return trial.permutation_test(randomised, *choices)

    def wild_test(
        self,
        hypothesis: Statement,
        *,
        cov: Cov | None = None,
        weights: str = "rademacher",
        reps: int = 9_999,
        seed: int = 0,
    ) -> tests.ResamplingTest:
        """The restricted wild cluster bootstrap. With under 12 clusters, use `weights="webb"`."""
        with activity("drawing the wild bootstrap"):
            return tests.wild_test(self._report, self._sample, hypothesis, cov, weights, reps, seed)

    def proportional_odds_test(
        self, terms: str | Sequence[str] | None = None, cov: Cov | None = None, df: Df | None = None
    ) -> Test:
        """The score test that these terms, or all, have one slope at all cuts of an ordinal fit."""
        wider = anova.with_free_slopes(self._report, terms)
        rows = np.eye(wider.part("all").stop)[len(self.coef) : wider.p]
        equal = hypotheses.Hypothesis(rows, np.zeros(len(rows)), [])
        return notes.of_one_fit(
            self._report.score_at(lambda: wider, equal, cov, df), self.converged
        )

    def anova(
        self,
        other: "Fit | None" = None,
        *,
        test: str = "wald",
        cov: Cov | None = None,
        df: Df | None = None,
    ) -> pd.DataFrame:
        """A test of each term given those that do not contain it, or against a nested fit."""
        if other is None:
            fit, tested = self, anova.term_hypotheses(self._report, self._sample)
        elif isinstance(other, Fit):
            small, fit = sorted((self, other), key=lambda fit: len(fit.coef))
            tested = anova.nested_hypothesis(fit._sample, small._sample)
        else:
            raise GeeError("anova compares with another Fit. Pass cov and df by keyword.")
        method = choose("test", test, {"wald": fit.wald, "score": fit.score_test})
        return anova.table({name: method(rows, cov, df) for name, rows in tested.items()})

    def combination(
        self,
        expression: Statement,
        *,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate linear combinations of parameters, such as "arm + 3*arm:t"."""
        return derived.combination(self._report, expression, self._checked, cov, df, level)

    def transform(
        self,
        function: Callable[[Array], object],
        *,
        part: str = "mean",
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate a JAX function of a part's vector, by the delta method.

        It returns a number, a vector, or a dict that names its values.
        """
        return derived.transform(self._report, function, part, self._checked(cov, part), df, level)

    def criteria(self, scale: float | None = None) -> pd.Series:
        """QIC, QICu, CIC, RJ with C₁ and C₂, and Gaussian pseudo-likelihood."""
        values = self._solved.criteria(None if scale is None else between("scale", scale))
        return pd.Series({name: value[0] for name, value in values.items()}, name="criteria")

    def calibrate(
        self,
        term: Statement,
        *,
        reps: int = 2000,
        seed: int = 0,
        cov: Cov | Sequence[Cov] | None = None,
        df: Df | Sequence[Df] = ("normal", "k-p"),
        alpha: float = 0.05,
    ) -> real_size.Calibration:
        """The real size of each test of `term`, by simulation from this fit with it set to zero."""
        staying = None if self._dropout_fit is None else self._dropout_fit.coef.to_numpy()
        choices = (term, reps, seed, cov, df, alpha)
        with activity("calibrating"):
            return real_size.calibrate(self._report, self._sample, *choices, staying)

    def jackknife_coef(self, part: str = "mean") -> pd.Series:
        """The bias-corrected estimate: Mancl and DeRouen (7)."""
        deleted = self.refits(self._checked("jackknife"), part).mean()
        return self.n_clusters * self._estimates(part) - (self.n_clusters - 1) * deleted

    def plot(self, figure: str | None = None, /, **options: object) -> "Figure":
        """A matplotlib figure: "coefficients", "correlation", "influence" or "residuals".

        Margins have "means" (`x`, `by`), "contrast" (`variable`) and "curve" (`x`), and for ordinal
        and nominal fits "probabilities". Those take the options of their tables. The figure may
        also be named as `kind=`, which after "contrast" is the kind of contrast instead.
        """
        kind = options.pop("kind", "coefficients") if figure is None else figure
        return fit_plots.of_fit(self, str(kind), options)

    # The protocol through which the maketables package reads a fit.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"conf_low": "ci95l", "conf_high": "ci95u"}
        table = self.tidy().set_index("term").rename(self._sample.family.coefficient_label)
        return table.rename(columns=names).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.outcome.name

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        groups = self._sample.schedule.labels.name
        return {"vcov_type": self._report.covs[0].name, "clustervar": groups}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_clusters"]

    def __maketables_stat__(self, key: str) -> object:
        cov = self._report.covs[0].name
        return {"N": self.n_obs, "n_clusters": self.n_clusters, "se_type": cov}.get(key)
