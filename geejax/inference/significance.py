"""Test statistics, p-values and intervals, for arrays with replicates first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from geejax.errors import between
from geejax.tensors.blocks import Values, library


@dataclass(frozen=True)
class Test:
    """A test, with `statistic` on the chi-square scale. In a batch the numbers are arrays.

    If `df_den` is finite, `statistic / df_num` is referred to F(df_num, df_den). A one-sided test
    has a `sign`: 1 if the estimate lies on the alternative's side, and else −1.
    """

    __test__ = False

    statistic: Any  # a float from a Fit, and an array from a BatchFit
    df_num: int
    df_den: Any
    sign: Any = 0

    @property
    def p_value(self) -> Any:
        return p_values(self.statistic, self.df_num, self.df_den, self.sign)[()]

    def __repr__(self) -> str:
        if np.ndim(self.statistic):
            return f"<{len(self.statistic):,} tests on {self.df_num} degrees of freedom>"
        reference = f"chi2({self.df_num}) = {self.statistic:.4g}"
        if self.df_den != np.inf:
            reference = f"F({self.df_num}, {self.df_den:.4g}) = {self.statistic / self.df_num:.4g}"
        return f"{reference}, {'one-sided ' * bool(self.sign)}p = {self.p_value:.4g}"


def sign(side: Values, distance: Values) -> Values:
    """`Test.sign`, from a hypothesis's side and an estimate's distance from its value."""
    return abs(side) * (1 - 2 * (side * distance < 0))


def one_tail(p: Values, sign: Values) -> Values:
    """A two-sided p-value as a one-sided one, unless the `sign` is 0."""
    return library((p, sign)).where(sign == 0, p, (sign < 0) + sign * p / 2)


def p_values(statistic: ArrayLike, df_num: int, df_den: ArrayLike, sign: Values = 0) -> np.ndarray:
    statistic, df_den = np.broadcast_arrays(np.asarray(statistic, float), df_den)
    p, normal = np.empty(statistic.shape), df_den == np.inf
    if df_num == 1:
        p[normal] = special.erfc(np.sqrt(statistic[normal] / 2))
    else:
        p[normal] = special.chdtrc(df_num, statistic[normal])
    p[~normal] = special.fdtrc(df_num, df_den[~normal], statistic[~normal] / df_num)
    return one_tail(p, sign) if np.any(sign) else p


def critical(df: np.ndarray, level: float) -> np.ndarray:
    """The two-sided t quantile, computed once for each distinct `df`."""
    tail = (1 - between("level", level, 0, 1)) / 2
    distinct, index = np.unique(df, return_inverse=True)
    finite = special.stdtrit(np.where(distinct == np.inf, 1, distinct), tail)
    return -np.where(distinct == np.inf, special.ndtri(tail), finite)[index].reshape(df.shape)


def chi_square_critical(df_num: int, df_den: np.ndarray, tail: float, side: int = 0) -> np.ndarray:
    """The statistic at which `p_values` is `tail`; for a test on one `side`, times its sign."""
    if side:
        return np.sign(0.5 - tail) * chi_square_critical(1, df_den, 2 * min(tail, 1 - tail))
    finite = np.where(df_den == np.inf, 1, df_den)
    share = special.betaincinv(finite / 2, df_num / 2, tail)
    return np.where(df_den == np.inf, special.chdtri(df_num, tail), finite * (1 - share) / share)


def root(variance: np.ndarray) -> np.ndarray:
    """A standard error, or NaN where the variance is negative."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))


@np.errstate(all="ignore")
def columns(
    estimate: np.ndarray, error: np.ndarray, df: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """The columns of a tidy table."""
    statistic, margin = estimate / error, critical(df, level) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "df": df,
        "p_value": p_values(statistic**2, 1, df),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }
