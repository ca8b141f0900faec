"""Many outcomes' fits: in one batch where that is right, and otherwise by their missing rows."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from geejax.api.fitting import solve
from geejax.data.formulas import syntax
from geejax.data.frames import Table, plain, settled
from geejax.equations.status import Status
from geejax.errors import GeeError, between
from geejax.options.record import Options
from geejax.packing import from_table, gaps, roles
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.sample import Sample
from geejax.results import dropout_report, intraclass, leverage, notes, sparsity
from geejax.results.batch import BatchFit

SLAB_NUMBERS = 2**24
SHARING = 256  # outcomes, from which clusters of one design share its work
_LAG = re.compile(r"\blag\(\s*y\s*\)")  # in a dropout formula, y is each outcome
Reading = tuple[Packer, Columns, Sample]


class _WithOutcome(Table):
    """A table with one more column."""

    def __init__(self, table: Table, outcome: pd.Series) -> None:
        vars(self).update(vars(table))
        self.names, self._outcome = [*table.names, str(outcome.name)], outcome

    def column(self, name: str) -> pd.Series:
        return self._outcome if name == self._outcome.name else super().column(name)


@contextmanager
def _warnings_into(found: list[Warning]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        yield
    found.extend(own.message for own in seen if isinstance(own.message, Warning))


@dataclass
class OutcomeFits:
    """`outcomes` has the table's rows. Outcomes are known by their positions in it."""

    options: Options
    formula: str
    table: Table
    scope: Mapping[str, object]
    outcomes: pd.DataFrame
    level: float
    tables: list[pd.DataFrame] = field(default_factory=list)
    refusals: dict[int, GeeError] = field(default_factory=dict)
    sparse: list[int] = field(default_factory=list)
    lone: int = 0  # outcomes whose own gaps leave a cluster with leverage 1
    warnings: list[Warning] = field(default_factory=list)
    doubts: list[str | None] = field(default_factory=list)

    def __post_init__(self) -> None:
        between("level", self.level, 0, 1)
        if syntax.sides(self.formula)[0]:
            raise GeeError(f"The formula {self.formula!r} must have the form '~ arm'.")
        self._is_number = np.array([dtype.kind in "biuf" for dtype in self.outcomes.dtypes])
        numeric = self.outcomes.iloc[:, self._is_number].to_numpy(float, na_value=np.nan).T
        self._values = numeric
        if not self._is_number.all():  # text is coded once the rows in use are known
            self._values = np.where(self.outcomes.isna(), np.nan, 0.0).T
            self._values[self._is_number] = numeric
        self._seen = ~np.isnan(self._values)
        self._lessons = self.options.model.family.lessons(self.outcomes)
        self.status = np.full(len(self._values), Status.INVALID_DATA.value)

    def fit(self) -> None:
        """A refusal is raised only if it is of the model, and no outcome's rows escape it."""
        left, refusal = np.arange(len(self._values)), None
        if self.options.dropout is None and not self._lessons:
            try:
                with _warnings_into(self.warnings):
                    left = self._fit_together()
            except GeeError as error:
                refusal = error
        for group in self._alike(left):
            try:
                with _warnings_into([] if self.tables else self.warnings):
                    reading = self._read(group)
                with _warnings_into(self.warnings):
                    self._solve(reading, group)
            except GeeError as error:
                self.refusals.update(dict.fromkeys(group.tolist(), error))
        if not self.tables:
            raise refusal or next(iter(self.refusals.values()))

    def _alike(self, members: np.ndarray) -> list[np.ndarray]:
        """Those with the same rows and levels. A dropout model is each outcome's own."""
        groups: dict[object, list[int]] = {}
        for j in members.tolist():
            key = self._seen[j].tobytes() if self.options.dropout is None else j
            groups.setdefault((key, self._lessons and self._lessons[j]), []).append(j)
        return [np.array(group) for group in groups.values()]

    def _read(self, members: np.ndarray) -> Reading:
        """As `gee` would, for an outcome in the rows where any of these is."""
        family, name = self.options.model.family, "outcome"
        while name in self.table.names or name in self.scope:
            name += "_"
        valid = 0.0 if family.admits(np.zeros(())) else family.interior
        outcome = pd.Series(np.where(self._seen[members].any(0), valid, np.nan), name=name)
        options = self.options
        if isinstance(options.dropout, str) or self._lessons:
            outcome = plain(self.outcomes.iloc[:, members[0]], name)
        if isinstance(options.dropout, str):
            options = replace(options, dropout=_LAG.sub(f"lag({name})", options.dropout))
        formula = f"{name} ~ {self.formula.strip().removeprefix('~').strip()}"
        return from_table.read(options, formula, _WithOutcome(self.table, outcome), self.scope)

    def _slabs(self, packer: Packer, members: np.ndarray) -> Iterator[np.ndarray]:
        size = max(SLAB_NUMBERS // sum(seats.rows.size for seats in packer.padding.blocks), 1)
        return (members[first : first + size] for first in range(0, len(members), size))

    def _fit_together(self) -> np.ndarray:
        """Returns the outcomes whose missing rows change the model."""
        everyone = np.arange(len(self._values))
        reading = packer, _, sample = self._read(everyone)
        slabs = (self._seen[some][:, sample.frame.index] for some in self._slabs(packer, everyone))
        harmless = np.concatenate([gaps.harmless(*reading, self.scope, seen) for seen in slabs])
        if harmless.any():
            self._solve(reading, everyone[harmless])
        return everyone[~harmless]

    def _coded(self, members: np.ndarray, columns: Columns, sample: Sample) -> np.ndarray:
        """The outcomes in the rows used. One that `gee` refuses is made infinite: invalid."""
        rows = sample.frame.index
        y = self._values[members][:, rows]
        unusual = ~self._is_number[members] | bool(self._lessons)
        trials = None if columns.trials is None else pd.Series(columns.trials[0], rows)
        if trials is not None:
            unusual |= (y % 1 > 0).any(1)
        for place in np.flatnonzero(unusual):
            j, seen = int(members[place]), ~np.isnan(y[place])
            column = plain(self.outcomes.iloc[:, j], str(self.outcomes.columns[j]))[rows[seen]]
            try:
                own = None if trials is None else trials[seen]
                y[place, seen] = roles.read_outcome(sample.family, settled(column), own)[1].values
            except GeeError as error:
                y[place, seen], self.refusals[j] = np.inf, error
        return y

    def _solve(self, reading: Reading, members: np.ndarray) -> None:
        packer, columns, sample = reading
        packer = packer.sharing(columns) if len(members) >= SHARING else packer
        design = packer.design(columns, sample.terms.names, sample.frame.index)
        for some in self._slabs(packer, members):
            with np.errstate(invalid="ignore"):
                own = columns._replace(y=self._coded(some, columns, sample))
            if self.options.dropout is None and not (seen := ~np.isnan(own.y)).all():
                own = own._replace(mask=seen)
            blocks = packer.pack(own, design)
            report = solve(packer, blocks, sample.names)
            table = BatchFit(report).tidy(level=self.level)
            self.tables.append(table.assign(replicate=some[table["replicate"]]))
            self.status[some] = report.solved.solution.status
            with np.errstate(invalid="ignore"):
                sparse = sparsity.findings(packer.model.family, sample, np.asarray(own.outcome()))
            self.sparse += [j for j in some[list(sparse)] if self.status[j] != Status.INVALID_DATA]
            sizes = (len(sample.slots), len(sample.names.mean))
            self.doubts.append(notes.design_doubt(*sizes, notes.lone_clusters(blocks, sample)))
            if self.doubts[-1] is None:
                self.lone += len(leverage.replicates_with_lone_cluster(blocks))
            self.doubts += dropout_report.batch_doubts(report.solved, own.y, "outcomes")
            self.doubts.append(intraclass.lone_people_doubt(report.solved))
            self.doubts.append(intraclass.rate_doubt(report.solved, "outcomes"))

    def tidy(self) -> pd.DataFrame:
        """In the outcomes' order. One that could not be read has the first one's terms, and NaN."""
        table = pd.concat(self.tables, ignore_index=True)
        if len(unread := np.setdiff1d(np.arange(len(self.status)), table["replicate"])):
            terms = table["term"][table["replicate"] == table["replicate"][0]]
            rows = {"replicate": unread.repeat(len(terms)), "term": np.tile(terms, len(unread))}
            table = pd.concat([table, pd.DataFrame(rows).assign(status=Status.INVALID_DATA.label)])
        table = table.sort_values("replicate", kind="stable", ignore_index=True)
        table.insert(0, "outcome", self.outcomes.columns[table.pop("replicate")])
        return table
