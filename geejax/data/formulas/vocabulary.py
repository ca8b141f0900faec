"""The functions that every formula knows: formulaic's, and R's under their own names."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike

from geejax import limits
from geejax.errors import GeeError, whole

State = dict[str, Any]  # what a transform learnt from the rows of the fit
Levels = Iterable[Hashable] | None  # None: those that the values have


@dataclass(frozen=True)
class Coded:
    """Values that are to be a factor, with the choices of C()."""

    values: Any
    contrasts: object = None
    levels: Levels = None
    spans_intercept: bool = True


def _c(
    data: Any, contrasts: object = None, *, levels: Levels = None, spans_intercept: bool = True
) -> Coded:
    if isinstance(data, Coded):
        data, levels = data.values, data.levels if levels is None else levels
    return Coded(data, contrasts, levels, spans_intercept)


def _factor(data: ArrayLike, levels: Levels = None) -> Coded:
    return _c(data, levels=levels)


def _relevel(data: ArrayLike, ref: Hashable) -> Coded:
    return _c(data, TRANSFORMS["Treatment"](ref))


def _same(values: ArrayLike) -> ArrayLike:
    return values


def _log(values: ArrayLike, base: float = math.e) -> ArrayLike:
    return np.log(values) / np.log(base)


def _lag(*_: object, **__: object) -> None:
    raise GeeError(
        "lag() in a formula would reach from one cluster into the next. Make the column first, "
        "as in data.groupby('id')['x'].shift() on rows in time order."
    )


def _ends(knots: ArrayLike) -> np.ndarray:
    if np.shape(knots) != (2,):
        raise GeeError("Boundary.knots must be two numbers, as in c(0, 10).")
    return np.sort(np.asarray(knots, float))


def _basis(name: str) -> Callable[..., Any]:
    """One of formulaic's bases, with its width checked before it is made."""

    def basis(x: ArrayLike, *args: Any, _state: State, **options: Any) -> Any:
        for size in (*args, options.get("df"), options.get("degree")):
            if isinstance(size, int | np.integer) and size > limits.MEAN_COLUMNS:
                whole(f"The size of {name}()", size, 0, limits.MEAN_COLUMNS)
        if "Boundary_knots" in options:
            low, high = _ends(options.pop("Boundary_knots"))
            options |= {"lower_bound": low, "upper_bound": high, "extrapolation": "extend"}
        columns = TRANSFORMS[name](x, *args, _state=_state, **options)
        if "cyclic" in _state and _state["constraints"] is None:  # these columns sum to 1
            return FactorValues(columns, spans_intercept=True)
        return columns

    return stateful_transform(basis)


@stateful_transform
def _ns(
    x: ArrayLike,
    df: int = 1,
    knots: ArrayLike | None = None,
    *,
    Boundary_knots: ArrayLike | None = None,
    _state: State,
) -> Any:
    """A natural spline with the knots, and so the fitted values, of R's ns()."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    values = np.asarray(x, float)
    if not _state:
        low, high = (
            (values.min(), values.max()) if Boundary_knots is None else _ends(Boundary_knots)
        )
        shares = np.linspace(0, 1, whole("df", df, 1, limits.MEAN_COLUMNS) + 1)[1:-1]
        within = values[~((values < low) | (values > high))]
        inner = np.quantile(within, shares) if knots is None else knots
        _state["knots"] = np.unique(np.append(inner, [low, high]))
    all_knots = _state["knots"]
    spline = CubicSpline(all_knots, np.eye(len(all_knots))[:, 1:], bc_type="natural")
    inside = values.clip(all_knots[0], all_knots[-1])  # it goes on as a line
    columns = spline(inside) + spline(inside, 1) * (values - inside)[:, None]
    return dict(enumerate(columns.T, 1))


def _binned(cut: Callable[..., Any], x: ArrayLike, state: State, *args: Any, **options: Any) -> Any:
    """pd.cut or pd.qcut, which keeps for other rows the bins that it chose in the fit."""
    if not state:
        first, bins = cut(x, *args, **options, retbins=True)
        state |= {"bins": bins, "dtype": first.dtype}
        return first
    right = options.get("right", True if cut is pd.qcut or len(args) < 2 else args[1])
    lowest = options.get("include_lowest", cut is pd.qcut)
    binned = pd.Series(pd.cut(x, state["bins"], right, labels=False, include_lowest=lowest))
    if not isinstance(state["dtype"], pd.CategoricalDtype):
        return binned
    if isinstance(binned.dtype, pd.CategoricalDtype):  # the bins were given as intervals
        return binned
    codes = binned.fillna(-1).to_numpy(int)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=state["dtype"]), binned.index)


@stateful_transform
def _cut(x: ArrayLike, *args: Any, _state: State, **options: Any) -> Any:
    if "breaks" in options:
        options["bins"] = options.pop("breaks")
    return _binned(pd.cut, x, _state, *args, **options)


@stateful_transform
def _qcut(x: ArrayLike, *args: Any, _state: State, **options: Any) -> Any:
    return _binned(pd.qcut, x, _state, *args, **options)


ELEMENTWISE = (
    *("abs", "sqrt", "exp", "exp2", "expm1", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "tanh", "floor", "ceil", "sign"),
)
VOCABULARY: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ELEMENTWISE},
    **{name: _basis(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    "C": _c,
    "I": _same,
    "offset": _same,
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "lag": _lag,
    "pd": pd,
    "cut": _cut,
    "qcut": _qcut,
    "factor": _factor,
    "relevel": _relevel,
    "ns": _ns,
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
}
VALUES: dict[str, object] = {  # the names that mean something without being called
    **{name: VOCABULARY[name] for name in (*TRANSFORMS, "pd")},
    **{kind.__name__: kind for kind in (float, int, str, bool)},
    **{"TRUE": True, "FALSE": False, "Inf": np.inf, "pi": np.pi},
}
LABELLERS = (_c, _factor, _relevel, _same)  # these leave the values as they are
# A row that is missing in the first argument of one of these is missing in its result.
WRAPPERS = (
    *("C", "I", "offset", "factor", "relevel", "center", "scale", "standardize"),
    *("bs", "cr", "cs", "cc", "ns", "poly"),
)
