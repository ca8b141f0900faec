"""Derived estimates with their covariance, and the table that shows them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from geejax.errors import GeeError, choose
from geejax.inference import multiplicity, significance


def require_finite(values: np.ndarray, kind: str) -> None:
    if not np.isfinite(values).all():
        raise GeeError(f"The {kind} is undefined: an average prediction is outside its range.")


class Matrix(np.lib.mixins.NDArrayOperatorsMixin, list):
    """A matrix that acts as a read-only array, and that a DataFrame's `attrs` can hold.

    pandas compares `attrs` with == when it joins tables, and writes them as JSON into Parquet.
    An array would make both fail, so this is a list of rows underneath.
    """

    __eq__, __ne__, __hash__ = list.__eq__, list.__ne__, None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (np.array(a) if isinstance(a, Matrix) else a for a in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, index: Any) -> Any:
        return np.array(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.array(self), name)

    def copy(self) -> np.ndarray:  # type: ignore[override]
        return np.array(self)

    def __deepcopy__(self, _: object) -> "Matrix":
        return self

    def __repr__(self) -> str:
        return repr(np.array(self))


class Estimates(NamedTuple):
    """Labelled estimates, on the scale on which they are tested."""

    labels: pd.DataFrame
    values: Float[np.ndarray, " m"]
    covariance: Float[np.ndarray, " m *columns"]  # or only its diagonal
    df: Float[np.ndarray, " m"]
    is_log: Bool[np.ndarray, " m"] | bool = False  # shown as a ratio, with a ratio's error
    side: Int[np.ndarray, " m"] | int = 0  # of a one-sided test's alternative
    of_means: bool = False  # and not of predictors

    @property
    def variance(self) -> Float[np.ndarray, " m"]:
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()

    def table(self, level: float, adjust: str | None = None) -> pd.DataFrame:
        """The tidy table. Its `attrs` say what `pool` must know."""
        error = significance.root(self.variance)
        df = np.where((error == 0) & np.isnan(self.df), np.inf, self.df)
        columns = significance.columns(self.values, error, df, level)
        sign = significance.sign(self.side, self.values)
        columns["p_value"] = significance.one_tail(columns["p_value"], sign)
        if adjust is not None:
            columns = self._adjusted(columns, adjust, level)
        with np.errstate(over="ignore", invalid="ignore"):
            for name in ("estimate", "conf_low", "conf_high"):
                columns[name] = np.where(self.is_log, np.exp(columns[name]), columns[name])
            slope = np.where(self.is_log, columns["estimate"], 1)
            columns["std_error"] = slope * error
        table = pd.concat([self.labels, pd.DataFrame(columns)], axis=1)
        notes = {"ratios": bool(np.all(self.is_log)), "of_means": self.of_means, "adjust": adjust}
        table.attrs = {name: value for name, value in notes.items() if value}
        if self.covariance.ndim == 2:
            with np.errstate(all="ignore"):
                table.attrs["vcov"] = Matrix((self.covariance * np.outer(slope, slope)).tolist())
        return table

    def _adjusted(
        self, columns: dict[str, np.ndarray], adjust: str, level: float
    ) -> dict[str, np.ndarray]:
        """The columns with `p_adjusted`, and under max-t with simultaneous intervals."""
        choose("adjust", adjust, dict.fromkeys([*multiplicity.STEPWISE, "max-t"]))
        *_, low, high = columns.values()
        if adjust == "max-t":
            if self.covariance.ndim == 1:
                raise GeeError(f"{len(self.values):,} rows are too many for max-t. Use holm.")
            largest = multiplicity.LargestT(self.covariance)
            p = largest.p_values(columns["statistic"], columns["df"])
            margin = largest.critical(columns["df"], level) * columns["std_error"]
            low, high = self.values - margin, self.values + margin
        else:
            p = multiplicity.adjusted(columns["p_value"], adjust)
        rest = {name: values for name, values in columns.items() if not name.startswith("conf")}
        return rest | {"p_adjusted": p, "conf_low": low, "conf_high": high}
