"""The methods of a `Fit` that predict, and that average and compare predictions."""

from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.options.record import Column
from geejax.results import notes, tables
from geejax.results.inspection import Inspection
from geejax.results.margins import effect
from geejax.results.margins.averages import Margins
from geejax.results.margins.population import At, Over
from geejax.results.margins.prediction import Predictor
from geejax.runtime.waiting import activity


class Standardisation(Inspection):
    """Predictions, and margins: their averages over the fit's rows.

    In every margin, `at` sets variables for everyone: it is names, or a dict of their values.
    `over` averages within each subgroup's own rows instead, and may name any column of the data.
    With `average="cluster"` clusters count alike, whatever their sizes. With `unconditional` the
    errors allow for the sampling of the covariates. `attrs["vcov"]` covers a table's rows.
    """

    def _checked(self, cov: Cov | None, part: str = "mean") -> Estimator:
        return notes.checked(self._report, self._sample, cov, part)

    def _margins(
        self,
        cov: Cov | None,
        df: Df | None,
        level: float,
        over: Over = None,
        average: str = "person",
        unconditional: bool = False,
    ) -> Margins:
        inference = (self._checked(cov), df, level)
        return Margins(self._report, self._sample, *inference, over, average, unconditional)

    def predict(
        self,
        newdata: object = None,
        *,
        scale: str = "response",
        interval: bool = False,
        level: float = 0.95,
        cov: Cov | None = None,
        df: Df | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Means as a Series, or with `interval` a table with confidence limits for them.

        An ordinal or nominal fit has a column for each level in the place of each of those.
        """
        estimator = self._checked(cov) if interval else cov
        predictor = Predictor(self._report, self._sample, estimator, df, level)
        return predictor.predict(newdata, scale, interval, offset=offset, exposure=exposure)

    def marginal_means(
        self,
        at: At = None,
        *,
        over: Over = None,
        average: str = "person",
        unconditional: bool = False,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The average prediction with variables set: `at` is names, or a dict of their values.

        `over` names subgroups, each averaged over its own rows. `average` is "person" or "cluster".
        """
        return self._margins(cov, df, level, over, average, unconditional).means(at)

    def contrast(
        self,
        variable: str | Sequence[str],
        *,
        kind: str = "difference",
        values: ArrayLike | Mapping[str, ArrayLike] | None = None,
        pairs: bool = False,
        adjust: str | None = None,
        at: At = None,
        over: Over = None,
        average: str = "person",
        unconditional: bool = False,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A "difference", "ratio" or "odds-ratio" of marginal means, against the first value.

        Two variables give the difference in differences, or the ratio of ratios. `pairs` compares
        all pairs of values. `adjust` adds `p_adjusted`, over all of the table's rows: "holm",
        "bonferroni", "fdr", or "max-t", which also makes the intervals simultaneous.

        A ratio's `std_error` is that of the ratio itself. Its test and interval use the log scale.
        """
        margins = self._margins(cov, df, level, over, average, unconditional)
        return margins.contrast(variable, kind, values, at, pairs, adjust)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: At = None,
        over: Over = None,
        average: str = "person",
        unconditional: bool = False,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average slopes of the mean; for factors, steps and 0/1 variables, average differences."""
        return self._margins(cov, df, level, over, average, unconditional).effects(variables, at)

    def effect(
        self,
        variable: str,
        *,
        average: str | Sequence[str] = "person",
        period: Column | None = None,
        kind: str = "difference",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A randomised trial's effect, which holds even if the model is wrong.

        `average` is "person" or "cluster"; with `period`, also "period" or "cell". A list gives a
        row for each, and `attrs["test"]` tests that they are equal. `kind` is as in `contrast`.
        The errors are the jackknife's. It is assumed that, in a period, all clusters had the same
        chance of each treatment.
        """
        with activity("standardising"):
            return effect.effect(self._report, self._sample, variable, average, period, kind, level)

    def curve(
        self,
        variable: str,
        *,
        reference: object = None,
        exponentiate: bool = False,
        adjust: str | None = None,
        values: ArrayLike | None = None,
        at: At = None,
        over: Over = None,
        average: str = "person",
        unconditional: bool = False,
        cov: Cov | None = None,
        df: Df | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The average linear predictor along a variable, less its value at any `reference`.

        `values` are the points: by default even steps over the range. With `adjust="max-t"` the
        band holds for the whole curve at once.
        """
        if exponentiate:
            tables.warn_unless_ratios(self._solved.model)
        margins = self._margins(cov, df, level, over, average, unconditional)
        return margins.curve(variable, values, reference, at, exponentiate, adjust)
