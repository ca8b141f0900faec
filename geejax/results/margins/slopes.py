"""How a design moves with one variable. Formulas are not JAX code, so it is differenced."""

import numpy as np
import pandas as pd

from geejax.data.formulas import Terms
from geejax.data.frames import numbers

_INTERVALS = 128
_HALVINGS = 30


def _readings(terms: Terms, frame: pd.DataFrame, name: str, values: np.ndarray) -> np.ndarray:
    return np.hstack(list(terms.readings(frame.assign(**{name: values}), name).values()))


def has_jump(terms: Terms, frame: pd.DataFrame, name: str) -> bool:
    """Whether the design jumps in a variable: only a jump outlasts bisection toward the change."""
    if not terms.transforms(name):
        return False
    distinct = np.unique(numbers(frame[name]))
    grid = distinct[np.linspace(0, len(distinct) - 1, _INTERVALS + 1).round().astype(int)]
    low = np.append(grid[:-1], np.full(_INTERVALS, grid[0]))  # the whole range too, since the
    high = np.append(grid[1:], np.full(_INTERVALS, grid[-1]))  # jump may lie elsewhere in each row
    picked = np.tile(np.linspace(0, len(frame) - 1, _INTERVALS).astype(int), 2)
    rows = frame.iloc[picked].reset_index(drop=True)
    left, right = (_readings(terms, rows, name, end) for end in (low, high))
    unit = np.ptp(np.vstack([left, right]), axis=0).clip(min=1e-300)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        inner = _readings(terms, rows, name, middle)
        lower = (np.abs(inner - left) / unit).max(1) > (np.abs(right - inner) / unit).max(1)
        low, high = np.where(lower, low, middle), np.where(lower, middle, high)
        left, right = np.where(lower[:, None], left, inner), np.where(lower[:, None], inner, right)
    narrow = high - low < 1e-6 * np.abs(high) + 1e-6 * np.diff(distinct).min(initial=np.inf)
    return bool((np.abs(right - left) / unit > 1e-3)[narrow].any())


def plateaus(terms: Terms, frame: pd.DataFrame, name: str) -> list[float]:
    """The lowest value of the variable for each distinct way in which the formula reads it."""
    if any(name in factor.reads and len(factor.reads) > 1 for factor in terms.factors.values()):
        return []  # they may differ from row to row
    distinct = np.unique(frame[name])
    rows = frame.iloc[np.zeros(len(distinct), int)].reset_index(drop=True)
    first = np.unique(_readings(terms, rows, name, distinct), axis=0, return_index=True)[1]
    return distinct[np.sort(first)].tolist()


def neighbours(at: np.ndarray, seen: np.ndarray, aside: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two points close to each value, inside the range seen if it is: around it, or to one side."""
    spread, low, high = seen.std() or 1, seen.min(), seen.max()
    step = np.clip(1e-5 * np.abs(at), 1e-6 * spread, 1e-4 * spread)
    if low > 0 and at.min() > 0:  # a logarithm bends sharply near zero
        step = np.minimum(step, 1e-4 * at)
    if aside:
        step = np.where(at + 2 * step > high, -step, step)
        return at + step, at + 2 * step
    below = np.where(at >= low, np.maximum(at - step, low), at - step)
    return below, np.where(at <= high, np.minimum(at + step, high), at + step)
