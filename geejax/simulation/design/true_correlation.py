"""A structure that `gee` takes, as the correlation of a design's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from geejax import limits
from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.custom import Correlation
from geejax.correlation.decay import decay
from geejax.correlation.nested import nested
from geejax.correlation.structure import Structure
from geejax.data.clock import Clock
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, between, listing
from geejax.families.links import IDENTITY, ModelLink
from geejax.packing import padding
from geejax.runtime.runner import first, once
from geejax.simulation.design.roster import Roster
from geejax.simulation.draws.target import CellCorrelation
from geejax.tensors.blocks import Layout

Covariates = Mapping[str, Float[np.ndarray, "#n #K"]]
Structures = Sequence[WorkingCorrelation]

OF_COHORTS = ("block_exchangeable", "proportional_decay")
BY_CELL = ("independence", "exchangeable", "nested", "decay", *OF_COHORTS)


def _read(fixed: Covariates, structures: Structures) -> Covariates:
    known = {"t": fixed["time"], **fixed} if "time" in fixed else fixed
    if any(corr.reads_every_column for corr in structures):
        return known
    names = [name for corr in structures for name in corr.reads()]
    if absent := [name for name in names if name not in known]:
        raise GeeError(
            f"corr reads {absent[0]!r}, but the design's fixed covariates are {listing(fixed)}. "
            'Give it as an array in covariates, set periods, or use "exchangeable" or "ar1".'
        )
    return {name: known[name] for name in names}


def _start(structure: Structure, _: Array) -> Array:
    return structure.initial_alpha(None)


def _matrix(structure: Structure, n: int, alpha: Array, layout: Layout) -> Array:
    return structure.matrix(alpha, jnp.ones(()), layout, n)


class BoundStructure(NamedTuple):
    """A correlation structure on the rows of a reduced cluster."""

    binding: Binding
    structure: Structure
    layout: Layout
    rows: int

    @property
    def start(self) -> Float[np.ndarray, " q"]:
        return once(_start, (self.structure,), np.zeros(1))

    def matrix(self, alpha: Sequence[float] | np.ndarray) -> Float[np.ndarray, "n n #K"]:
        static = (self.structure, self.rows)
        return once(_matrix, static, np.array(alpha, float), self.layout)


@dataclass(frozen=True)
class ReducedCluster:
    """The rows that show all of a cluster's correlations: two people in each cell, or every row."""

    columns: Covariates
    rows: int
    cell: Int[np.ndarray, " n"] | None = None  # of each of the design's rows

    @classmethod
    def of(cls, roster: Roster, fixed: Covariates, structures: Structures, totals: bool) -> Self:
        """By cell if the structures allow. `totals`: each row stands for several people."""
        by_cell = all(corr.name in BY_CELL for corr in structures)
        if by_cell and (reduced := cls._of_cells(roster, _read(fixed, structures), totals)):
            return reduced
        if totals:
            raise GeeError(
                "In an aggregated design corr is of the people whom the rows total: exchangeable, "
                "or nested or decay on covariates that all clusters share."
            )
        return cls.of_rows(roster, fixed, structures)

    @classmethod
    def of_rows(cls, roster: Roster, fixed: Covariates, structures: Structures) -> Self:
        limits.check_dense(roster.shape[0])
        return cls(_read(fixed, structures), roster.shape[0])

    @classmethod
    def _of_cells(cls, roster: Roster, read: Covariates, totals: bool) -> Self | None:
        size, usual = roster.shape[0], roster.covariates().get("person", ())
        by_person = "person" in read and np.array_equal(read["person"], usual)
        others = {name: v for name, v in read.items() if not (by_person and name == "person")}
        if any(values.shape[1] > 1 for values in others.values()) or (by_person and totals):
            return None
        others = {name: np.broadcast_to(values, (size, 1)) for name, values in others.items()}
        keys = np.hstack([roster.period[:, None], *others.values()])
        example, cell = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
        count = len(example)
        if count > limits.STUDY_PERIODS or (2 * count > size and not totals):
            return None
        columns = {name: np.tile(values[example], (2, 1)) for name, values in others.items()}
        person = np.arange(2.0 * count)[:, None] // (count if roster.cohort else 1)
        columns |= {"person": person} if by_person else {}
        return cls(columns, 2 * count, cell.ravel())

    def bind(
        self, corr: WorkingCorrelation, time: np.ndarray | None = None, link: ModelLink = IDENTITY
    ) -> BoundStructure:
        """`time` is shaped (n, 1) and rises. By default it is the position."""
        clusters = max((values.shape[1] for values in self.columns.values()), default=1)
        shape = (clusters, self.rows)
        limits.check_numbers(clusters * self.rows**2, "The correlations", "Use fewer rows.")
        columns = {name: np.broadcast_to(v.T, shape).ravel() for name, v in self.columns.items()}
        cluster, position = np.indices(shape).reshape(2, -1)
        clock = Clock(position + 1.0 if time is None else time[position, 0])
        schedule = Schedule(cluster, pd.RangeIndex(clusters), clock)
        binding = corr.bind(schedule, pd.DataFrame(columns, pd.RangeIndex(len(cluster))))
        (block,) = padding.in_grid(binding, schedule, np.arange(len(cluster)).reshape(shape)).blocks
        columns_read = 0 if binding.labels is None else len(binding.labels)
        structure = replace(binding.structure, link=link).frozen([self.rows], columns_read)
        return BoundStructure(binding, structure, first(block.layout), self.rows)


@dataclass(frozen=True, eq=False)
class TrueStructure:
    """A structure with its true parameters."""

    working: WorkingCorrelation
    coef: tuple[float, ...]
    names: Sequence[str]
    time_unit: str

    def parameters_of(self, working: WorkingCorrelation, binding: Binding) -> np.ndarray:
        """The true values of a working correlation's parameters; NaN if it is another structure."""
        by_function = isinstance(working, Correlation) or working.name == "pairs"
        alike = working.name == self.working.name and working.reads() == self.working.reads()
        if by_function and not working.reads():
            alike = working is self.working
        if isinstance(working, Correlation):
            alike = alike and working.function is getattr(self.working, "function", None)
        if alike and (list(binding.names), binding.time_unit) == (list(self.names), self.time_unit):
            return np.array(self.coef)
        return np.full(len(binding.names), np.nan)


def implies_totals(corr: object, sizes: np.ndarray) -> bool:
    """With one row in a period, a correlation within periods can only be of that row's people."""
    within = (nested("period"), decay("period"))
    return isinstance(corr, WorkingCorrelation) and corr in within and bool(sizes.max() == 1)


def _refuse_indefinite(
    parts: np.ndarray, matrix: np.ndarray, stated: TrueStructure, rows: int
) -> None:
    """The `parts` have the eigenvalues of the rows' correlation."""
    lowest = np.linalg.eigvalsh(parts.T).min()
    if not lowest > 1e-8:
        others = matrix[~np.eye(len(matrix), dtype=bool)].ravel()
        largest = others[np.abs(others).argmax()]
        raise GeeError(
            f"The {stated.working.name} correlation with {list(stated.coef)} is not positive "
            f"definite for {rows:,} rows (smallest eigenvalue {lowest:.3g}). For this pattern the "
            f"feasible bound is {largest / (1 - lowest):.4g}, against {largest:.4g}."
        )


def of(
    working: WorkingCorrelation, coef: list[float], roster: Roster, fixed: Covariates, totals: bool
) -> tuple[TrueStructure, CellCorrelation | np.ndarray]:
    """The structure, and its correlations. A matrix has a last axis if clusters differ in it."""
    if working.name in OF_COHORTS and "person" in working.reads() and not roster.cohort:
        raise GeeError(f"{working.name} follows people over time: set periods, and cohort=True.")
    if roster.shape[0] == 1 and not totals:
        return TrueStructure(working, (), (), ""), np.ones((1, 1))
    reduced = ReducedCluster.of(roster, fixed, [working], totals)
    bound = reduced.bind(working)
    names = list(bound.binding.names)
    if names and len(coef) != len(names):
        raise GeeError(
            f"corr_coef needs {len(names)} numbers for {working.name}, not {len(coef)}: "
            f"{listing(names, 12)}. A list of such lists makes a grid."
        )
    values = tuple(between("corr_coef", value, -1e100, 1e100) for value in coef[: len(names)])
    stated = TrueStructure(working, values, names, bound.binding.time_unit)
    matrix = bound.matrix(values)
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.swapaxes(0, 1))):
        raise GeeError(f"At {list(values)}, corr does not give a finite, symmetric matrix.")
    if reduced.cell is None:
        _refuse_indefinite(matrix, matrix, stated, roster.shape[0])
        return stated, matrix[..., 0] if matrix.shape[2] == 1 else matrix
    cell, count = reduced.cell, len(matrix) // 2
    person = roster.place if roster.cohort else pd.Series(cell).groupby(cell).cumcount().to_numpy()
    corr = CellCorrelation(
        between=matrix[:count, count:],
        same=matrix[:count, :count],
        cell=cell.astype(np.int32)[:, None],
        person=person.astype(np.int32)[:, None],
        people=(people := int(person.max()) + 1),
        room=people,
        totals=totals,
    )
    within = corr.same - corr.between
    parts = np.dstack([within, within + max(corr.people, 2) * corr.between])
    _refuse_indefinite(parts, matrix, stated, roster.shape[0])
    return stated, corr
