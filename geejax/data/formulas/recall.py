"""A function that reads other rows, as a rank or a group's mean does, carried over to new rows.

Evaluated afresh, it would no longer mean what it meant in the fit.
"""

from typing import Any

import numpy as np
import pandas as pd

from geejax.data.formulas.integers import kind


def take(values: Any, rows: np.ndarray | slice, index: pd.Index) -> Any:
    """Some rows of a vector or a matrix, under the index of their frame."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows].set_axis(index)
    return (np.asarray(values) if isinstance(values, list) else values)[rows]


def agree(one: Any, other: Any) -> bool:
    first, second = np.asarray(one), np.asarray(other)
    if first.shape != second.shape:
        return False
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
    size = np.abs(np.nan_to_num(second, posinf=0, neginf=0)).max(initial=0)
    return np.allclose(first, second, 0, 1e-12 * size, equal_nan=True)


def stacked(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """The new rows above the old. A factor's new levels follow its old ones."""
    factors = {name: new[name].dtype for name in new if new[name].dtype == "category"}
    return pd.concat([new, old.astype(factors)], ignore_index=True)


def matching_rows(
    new: pd.DataFrame, old: pd.DataFrame, values: Any, symmetric: bool
) -> np.ndarray | None:
    """For each new row, an old one that has its value: in the same group, or alike throughout.

    Unless the function is `symmetric` in the order of the rows, being alike counts only if each
    can be that very row.
    """
    both = stacked(new, old)
    groups = [[name] for name in old if 2 * old[name].nunique() <= len(old)]
    for names in [*groups, list(old)]:
        codes = both.groupby(names, observed=True, sort=False).ngroup().to_numpy()
        example = np.full(codes.max() + 1, -1)
        example[codes[len(new) :]] = np.arange(len(old))
        rows, of_old = np.split(example[codes], [len(new)])
        trusted = symmetric or names in groups or len(np.unique(rows)) == len(rows)
        if trusted and (rows >= 0).all() and agree(np.asarray(values)[of_old], values):
            return rows
    return None


def along_line(new: Any, old: Any, values: Any) -> np.ndarray | None:
    """The new values, if the old ones lie on a line, as standardised values do."""
    if any(kind(a) not in "iuf" or np.ndim(a) != 1 for a in (new, old, values)):
        return None
    x, y = np.asarray(old, float), np.asarray(values, float)
    low, high = x.argmin(), x.argmax()
    slope = (y[high] - y[low]) / (x[high] - x[low])
    if len(np.unique(x)) < 3 or not agree(y[low] + slope * (x - x[low]), y):
        return None
    return y[low] + slope * (np.asarray(new, float) - x[low])
