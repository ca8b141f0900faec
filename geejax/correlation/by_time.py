"""Correlations that are looked up by a pair's times: unstructured, Toeplitz and fixed."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from geejax import limits
from geejax.correlation.binding import Binding, WorkingCorrelation, check_pairs, check_parameters
from geejax.correlation.structure import Classes, Structure
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, listing, warn, whole
from geejax.tensors import linalg
from geejax.tensors.blocks import Layout

VisitPairs = tuple[tuple[int, int], ...]


def observed_pairs(schedule: Schedule) -> tuple[VisitPairs, list[str], np.ndarray]:
    """The pairs of visits that share a cluster, their names, and how many clusters have each."""
    seen = np.zeros((len(schedule.labels), schedule.n_visits))
    seen[schedule.cluster, schedule.visit] = 1
    together, labels = np.triu(seen.T @ seen, 1), schedule.visit_labels()
    pairs = tuple((int(j), int(k)) for j, k in np.argwhere(together))
    return pairs, [f"({labels[j]}, {labels[k]})" for j, k in pairs], together[together > 0]


def pair_numbers(pairs: VisitPairs, n_visits: int, unlisted: int) -> Int[Array, "T T"]:
    """For any two visits, their place in the list of pairs."""
    table = np.full((n_visits, n_visits), unlisted, np.int32)
    for index, (j, k) in enumerate(pairs):
        table[j, k] = table[k, j] = index
    return jnp.asarray(table)


@dataclass(frozen=True)
class Unstructured(Classes):
    """One parameter for each listed pair of visits."""

    n_visits: int = 0
    visit_pairs: VisitPairs = ()

    def classes(self, layout: Layout, n: int) -> Array:
        table, visit = pair_numbers(self.visit_pairs, self.n_visits, self.size), layout.visits(n)
        return table[visit[:, None], visit[None]]


class WorkingUnstructured(WorkingCorrelation):
    name = "unstructured"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        times = schedule.n_visits
        check_parameters(times * (times - 1) // 2, f"unstructured with {times:,} times")
        schedule.require_distinct("unstructured")
        pairs, names, counts = observed_pairs(schedule)
        structure = Unstructured(len(pairs), n_visits=times, visit_pairs=pairs)
        return Binding(structure, [f"alpha{name}" for name in names], counts=counts, by_visit=True)


@dataclass(frozen=True)
class Toeplitz(Classes):
    """One parameter for each listed lag, and no correlation at the others."""

    lags: tuple[int, ...] = ()

    def classes(self, layout: Layout, n: int) -> Array:
        assert layout.time is not None
        table = np.full(max(self.lags, default=0) + 2, self.size, np.int32)
        table[list(self.lags)] = np.arange(self.size)
        lag = linalg.distances(layout.time)
        return jnp.asarray(table)[jnp.minimum(lag, len(table) - 1).astype(jnp.int32)]


@dataclass(frozen=True)
class _Toeplitz(WorkingCorrelation):
    name: str = "toeplitz"
    longest: float = np.inf

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        check_pairs(schedule, self.name)
        lag, is_whole, unit = schedule.lags(self.name)
        if not is_whole or min(lag.max(), self.longest) > limits.LONGEST_LAG:
            raise GeeError(
                f"{self.name} needs times on a grid of at most {limits.LONGEST_LAG:,} common "
                "steps. Round the times, or use ar1."
            )
        left, right = schedule.pairs()
        gaps = lag[right] - lag[left]
        counts = np.bincount(gaps[gaps <= self.longest].astype(int))
        lags = tuple(int(gap) for gap in np.flatnonzero(counts))
        check_parameters(len(lags), f"{self.name} with {len(lags):,} lags")
        names = [f"lag {gap}" for gap in lags]
        structure = Toeplitz(len(lags), lags=lags)
        return Binding(structure, names, lag, counts=counts[counts > 0], time_unit=unit)


TOEPLITZ = _Toeplitz()


def m_dependent(m: int) -> WorkingCorrelation:
    """One correlation for each lag up to `m`, and none beyond."""
    m = whole("m", m)
    return _Toeplitz(f"{m}-dependent", m)


@dataclass(frozen=True)
class Fixed(Structure):
    """A known correlation for each pair, with nothing to estimate."""

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.pairs is not None
        return layout.pairs[0]


@dataclass(frozen=True, eq=False)
class _Fixed(WorkingCorrelation):
    matrix: np.ndarray
    labels: tuple[str, ...] = ()  # of a frame's columns
    name = "fixed"

    def _in_visit_order(self, schedule: Schedule) -> np.ndarray:
        visits = schedule.visit_labels()
        if sorted(visits) == sorted(self.labels):
            order = [self.labels.index(label) for label in visits]
            return self.matrix[np.ix_(order, order)]
        if schedule.clock is not None and schedule.clock.unit is None:
            rows = np.argsort(schedule.original(np.arange(len(schedule.visit))))
            shown = pd.unique(schedule.visit[rows])
            if not np.allclose(self.matrix, self.matrix[np.ix_(shown, shown)]):
                warn(
                    f"The times are labels, and the fixed correlation's rows were taken as "
                    f"{listing(visits)}. For another order, label it as a DataFrame."
                )
        return self.matrix

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        check_pairs(schedule, self.name)
        schedule.require_distinct("a fixed correlation")
        if len(self.matrix) != schedule.n_visits:
            raise GeeError(
                f"The fixed correlation is {len(self.matrix)}×{len(self.matrix)}, but the data "
                f"have {schedule.n_visits} distinct times: {listing(schedule.visit_labels())}."
            )
        left, right = (schedule.visit[rows] for rows in schedule.pairs())
        return Binding(Fixed(), pairs=self._in_visit_order(schedule)[left, right, None])


def fixed(matrix: Any) -> WorkingCorrelation:
    """A known correlation matrix, with a row for each distinct time. A frame goes by its labels."""
    labels = map(str, matrix.columns if isinstance(matrix, pd.DataFrame) else ())
    return _Fixed(correlation_matrix(matrix), tuple(labels))


def correlation_matrix(matrix: Any) -> np.ndarray:
    try:
        values = np.array(matrix, float)
    except (ValueError, TypeError) as error:
        raise GeeError(f"A correlation matrix must hold numbers: {error}") from error
    square = values.ndim == 2 and values.shape[0] == values.shape[1] > 0
    if not (square and np.allclose(values, values.T) and np.allclose(np.diag(values), 1)):
        raise GeeError("A correlation matrix must be square and symmetric, with a unit diagonal.")
    lowest = np.linalg.eigvalsh(values)[0] if np.isfinite(values).all() else -np.inf
    if lowest <= 1e-8:
        bound = values[~np.eye(len(values), dtype=bool)] / (1 - lowest)
        raise GeeError(
            f"The correlation matrix is not positive definite (smallest eigenvalue {lowest:.3g}). "
            f"For this pattern the feasible bound is {bound[np.abs(bound).argmax()]:.3f}."
        )
    return values
