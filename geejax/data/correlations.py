"""Working correlations as users name them, and their binding to a data set's times."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from geejax import limits
from geejax.data import associations, pair_designs, subgroups
from geejax.data.basis import checked_basis
from geejax.data.binding import Binding, WorkingCorrelation, check_pairs
from geejax.data.frames import numbers
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, choose, listing, warn, whole
from geejax.model import dense_structures as dense
from geejax.model.aggregated import Aggregated, on_proportions
from geejax.model.cells import CellStructure
from geejax.model.fast_structures import Autoregressive, Exchangeable, Independence
from geejax.model.spec import Model
from geejax.model.structure import Classes


def _check_parameters(count: int, what: str) -> None:
    if count > limits.CORRELATION_PARAMETERS:
        raise GeeError(
            f"{what} would need {count:,} correlation parameters, above the limit of "
            f"{limits.CORRELATION_PARAMETERS:,}. Use ar1, exchangeable or geejax.m_dependent(m)."
        )


class _Independence(WorkingCorrelation):
    name = "independence"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        return Binding(Independence())

    bind_totals = bind


class _Exchangeable(WorkingCorrelation):
    name = "exchangeable"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        count = (schedule.sizes * (schedule.sizes - 1) // 2).sum(keepdims=True)
        return Binding(Exchangeable(), ["alpha"], counts=count)

    bind_totals = bind


class _Autoregressive(WorkingCorrelation):
    name = "ar1"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        lag, is_whole, unit = schedule.lags("ar1")
        count = ((np.diff(lag) == 1) & (np.diff(schedule.cluster) == 0)).sum(keepdims=True)
        return Binding(
            Autoregressive(whole_lags=is_whole), ["alpha"], lag, counts=count, time_unit=unit
        )


class _Unstructured(WorkingCorrelation):
    name = "unstructured"

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        times = schedule.n_visits
        _check_parameters(times * (times - 1) // 2, f"unstructured with {times:,} times")
        schedule.require_distinct("unstructured")
        seen = np.zeros((len(schedule.labels), times))
        seen[schedule.cluster, schedule.visit] = 1
        together, labels = np.triu(seen.T @ seen, 1), schedule.visit_labels()
        pairs = tuple((int(j), int(k)) for j, k in np.argwhere(together))
        return Binding(
            dense.Unstructured(len(pairs), n_visits=times, visit_pairs=pairs),
            [f"alpha({labels[j]}, {labels[k]})" for j, k in pairs],
            counts=together[together > 0],
            by_visit=True,
        )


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
        _check_parameters(len(lags), f"{self.name} with {len(lags):,} lags")
        names = [f"lag {gap}" for gap in lags]
        structure = dense.Toeplitz(len(lags), lags=lags)
        return Binding(structure, names, lag, counts=counts[counts > 0], time_unit=unit)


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
        return Binding(dense.Fixed(), pairs=self._in_visit_order(schedule)[left, right, None])


@dataclass(frozen=True, eq=False)
class _Pairs(WorkingCorrelation):
    source: Any
    name = "pairs"

    def reads(self) -> Sequence[str]:
        if not isinstance(self.source, str):
            return ()
        return [column for _, column in pair_designs.parse(self.source)[1].values()]

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        check_pairs(schedule, self.name)
        if isinstance(self.source, str):
            design, names = pair_designs.from_formula(self.source, frame, schedule)
        elif callable(self.source):
            design, names = pair_designs.from_function(self.source, frame, schedule)
        else:
            design, names = pair_designs.from_matrix(self.source, schedule)
        _check_parameters(len(names), "The pair design")
        check_pairs(schedule, self.name, len(names))
        checked_basis(design, names, "pair design")
        return Binding(dense.PairRegression(len(names)), names, pairs=design)


@dataclass(frozen=True)
class Correlation(WorkingCorrelation):
    """A working correlation from a JAX function that gives one cluster's matrix.

    `function(alpha, time, *columns)` gets the parameters, the cluster's times, and its
    values of the named numeric `columns`. The diagonal of its result is ignored. `start`
    holds a starting value for each parameter, at which the function has a slope.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    start: Sequence[float]
    names: Sequence[str] | None = None
    columns: Sequence[str] = ()

    def reads(self) -> Sequence[str]:
        return [self.columns] if isinstance(self.columns, str) else self.columns

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        start = tuple(map(float, np.ravel(self.start)))
        names = list(self.names or (f"alpha{j}" for j in range(len(start))))
        if not callable(self.function) or not start or len(names) != len(start):
            raise GeeError("A Correlation needs a function, and one start and name a parameter.")
        check_pairs(schedule, self.name, len(start))
        rows = schedule.original(np.arange(len(frame)))
        labels = [numbers(frame[name])[rows] for name in self.reads()]
        return Binding(
            dense.Custom(len(start), function=self.function, initial=start),
            names,
            schedule.time,
            np.stack(labels) if labels else None,
            time_unit="" if schedule.clock is None else schedule.clock.unit or "",
        )


def pairs(design: Any) -> WorkingCorrelation:
    """A regression model for the correlation of each pair of rows.

    `design` is a formula of the helpers `same`, `absdiff`, `both` and `pair`; a matrix
    with pairs in the order (1,2), (1,3), ..., (2,3), ..., for one cluster or for all of
    them stacked; or a function of two frames that hold each pair's left and right rows.
    """
    if isinstance(design, str):
        pair_designs.parse(design)
    return _Pairs(design)


def m_dependent(m: int) -> WorkingCorrelation:
    """One correlation for each lag up to `m`, and none beyond."""
    return _Toeplitz(f"{whole('m', m)}-dependent", m)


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


NAMED = {
    corr.name: corr
    for corr in (_Independence(), _Exchangeable(), _Autoregressive(), _Unstructured(), _Toeplitz())
}


def resolve(corr: Any) -> WorkingCorrelation:
    if isinstance(corr, WorkingCorrelation):
        return corr
    if isinstance(corr, str):
        return choose("corr", corr, NAMED)
    raise GeeError(
        "corr must be a name or a geejax object: geejax.fixed(matrix) for a known matrix, "
        "geejax.Correlation(function, start=...) for your own."
    )


def named(corr: Any) -> dict[str, WorkingCorrelation]:
    """One working correlation, a list of them, or a dict that names them."""
    if isinstance(corr, Mapping):
        found = {str(name): resolve(own) for name, own in corr.items()}
    else:
        listed = [resolve(own) for own in (corr if isinstance(corr, list | tuple) else [corr])]
        found = {own.name: own for own in listed}
        found = found if len(found) == len(listed) else {}
    if not found:
        raise GeeError("corr needs working correlations with distinct names. Name them in a dict.")
    return found


def needs_every_column(corr: WorkingCorrelation) -> bool:
    return isinstance(corr, _Pairs) and callable(corr.source)


def _bound(
    model: Model, corr: WorkingCorrelation, schedule: Schedule, frame: pd.DataFrame
) -> Binding:
    if model.corr_variance is not on_proportions:
        return corr.bind(schedule, frame) if schedule.sizes.max() > 1 else Binding(Independence())
    binding = corr.bind_totals(schedule, frame)
    if not (size := binding.structure.size):
        return binding
    return replace(binding, structure=Aggregated(size, of_people=binding.structure))


def bind(
    model: Model,
    corr: WorkingCorrelation,
    schedule: Schedule,
    frame: pd.DataFrame,
    p: int,
    design: Sequence[np.ndarray] = (),
) -> tuple[Model, Binding]:
    """The model with its structure set, once the data are known to support it.

    `design` holds the columns that the means depend on, if all replicates share them.
    """
    binding = _bound(model, corr, schedule, frame)
    binding = associations.for_model(model, binding, schedule, corr.name)
    structure = replace(binding.structure, link=model.structure.link)
    if isinstance(structure, CellStructure) and model.corr_variance is not None and design:
        level = subgroups.level_in_cells(binding, schedule, design)
        structure = replace(structure, level_means=level)
    model = replace(model, structure=structure)
    if model.visits_pairs and (model.corr_variance is not None or not structure.dense):
        check_pairs(schedule, "weighted", structure.size)
    if model.liang_zeger and structure.size:
        if not isinstance(structure, Classes | Autoregressive) or binding.counts is None:
            raise GeeError(
                f'A {corr.name} correlation has no moment estimate. Use moments="yan-fine".'
            )
        if binding.counts.min() <= p:
            raise GeeError(
                f"liang-zeger needs more pairs than the {p} coefficients, but "
                f"{binding.names[int(binding.counts.argmin())]} has {binding.counts.min():.0f}"
                f"{' one time unit apart' if isinstance(structure, Autoregressive) else ''}. "
                'Use moments="yan-fine".'
            )
    return model, binding
