"""The fits behind `gee_outcomes`.

Outcomes are one batch, with their missing rows masked. Where those rows would change the model,
as by emptying a level, the table is read anew for each pattern of them.
"""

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
from geejax.results import leverage, notes, sparsity
from geejax.results.batch import BatchFit

SLAB_NUMBERS = 2**24  # values of the outcomes that are fitted at once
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
def _warnings_into(kept: list[Warning]) -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    kept.extend(record.message for record in caught if isinstance(record.message, Warning))


@dataclass
class OutcomeFits:
    """One model's fits to the columns of `outcomes`, which are known by their positions."""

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
    slab_doubts: list[str] = field(default_factory=list)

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
        self._level_keys = self.options.model.family.level_keys(self.outcomes)
        self.status = np.full(len(self._values), Status.INVALID_DATA.value)

    def fit(self) -> None:
        """Fit every outcome. A refusal is recorded, and raised only if none can be fitted."""
        left, refusal = np.arange(len(self._values)), None
        if not (self.options.keeps_missed_visits or self._level_keys or self.options.stacked):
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
        """Groups of outcomes with the same rows and levels. Under dropout each stands alone."""
        groups: dict[object, list[int]] = {}
        for j in members.tolist():
            key = j if self.options.keeps_missed_visits else self._seen[j].tobytes()
            groups.setdefault((key, self._level_keys and self._level_keys[j]), []).append(j)
        return [np.array(group) for group in groups.values()]

    def _read(self, members: np.ndarray) -> Reading:
        """Read the table as `gee` would for an outcome that is seen wherever a member is."""
        family, name = self.options.model.family, "outcome"
        while name in self.table.names or name in self.scope:
            name += "_"
        valid = 0.0 if family.admits(np.zeros(())) else family.interior
        outcome = pd.Series(np.where(self._seen[members].any(0), valid, np.nan), name=name)
        options = self.options
        if isinstance(options.dropout, str) or self._level_keys:
            outcome = plain(self.outcomes.iloc[:, members[0]], name)
        if isinstance(options.dropout, str):
            options = replace(options, dropout=_LAG.sub(f"lag({name})", options.dropout))
        formula = f"{name} ~ {self.formula.strip().removeprefix('~').strip()}"
        return from_table.read(options, formula, _WithOutcome(self.table, outcome), self.scope)

    def _slabs(self, packer: Packer, members: np.ndarray) -> Iterator[np.ndarray]:
        size = max(SLAB_NUMBERS // sum(block.rows.size for block in packer.padding.blocks), 1)
        return (members[first : first + size] for first in range(0, len(members), size))

    def _fit_together(self) -> np.ndarray:
        """Fit all outcomes as one batch, but return those whose missing rows change the model."""
        everyone = np.arange(len(self._values))
        reading = packer, _, sample = self._read(everyone)
        slabs = (self._seen[slab][:, sample.frame.index] for slab in self._slabs(packer, everyone))
        harmless = np.concatenate([gaps.harmless(*reading, self.scope, seen) for seen in slabs])
        if harmless.any():
            self._solve(reading, everyone[harmless])
        return everyone[~harmless]

    def _coded(self, members: np.ndarray, columns: Columns, sample: Sample) -> np.ndarray:
        """The outcomes in the rows used. One that `gee` refuses is made infinite: invalid."""
        rows = sample.frame.index
        y = self._values[members][:, rows]
        unusual = ~self._is_number[members] | bool(self._level_keys)
        trials = None if columns.trials is None else pd.Series(columns.trials[0], rows)
        if trials is not None:
            unusual |= (y % 1 > 0).any(1)
        for place in np.flatnonzero(unusual):
            j, seen = int(members[place]), ~np.isnan(y[place])
            column = plain(self.outcomes.iloc[:, j], str(self.outcomes.columns[j]))[rows[seen]]
            try:
                n = None if trials is None else trials[seen]
                column = column if self._level_keys else settled(column)  # `_read` checked levels
                y[place, seen] = roles.read_outcome(sample.family, column, n)[1].values
            except GeeError as error:
                y[place, seen], self.refusals[j] = np.inf, error
        return y

    def _solve(self, reading: Reading, members: np.ndarray) -> None:
        packer, columns, sample = reading
        packer = packer.sharing(columns) if len(members) >= SHARING else packer
        design = packer.design(columns, sample.terms.names, sample.frame.index)
        for slab in self._slabs(packer, members):
            with np.errstate(invalid="ignore"):
                batch = columns._replace(y=self._coded(slab, columns, sample))
            if not (self.options.keeps_missed_visits or (seen := ~np.isnan(batch.y)).all()):
                batch = batch._replace(mask=seen)
            data, _ = packed = packer.packed(batch, design)
            report = solve(packer, packed, sample.names)
            table = BatchFit(report).tidy(level=self.level)
            self.tables.append(table.assign(replicate=slab[table["replicate"]]))
            self.status[slab] = report.solved.solution.status
            with np.errstate(invalid="ignore"):
                sparse = sparsity.findings(packer.model.family, sample, np.asarray(batch.outcome()))
            self.sparse += [j for j in slab[list(sparse)] if self.status[j] != Status.INVALID_DATA]
            lone = leverage.lone_labels(data, sample)
            shared = list(leverage.design_doubts(len(sample.slots), report.solved.p, lone))
            self.lone += 0 if shared else leverage.count_lone_replicates(data)
            self.slab_doubts += shared + notes.nuisance_doubts(report.solved, batch.y, "outcomes")

    def doubts(self) -> list[str]:
        """The warnings of all the fits, each once."""
        names = self.outcomes.columns
        counts = list(notes.status_counts(self.status, "outcomes"))
        if self.refusals:  # then the first count is of failures
            first = min(self.refusals)
            counts[0] += f" The outcome {names[first]} was refused: {self.refusals[first]}"
        if self.lone:
            counts.insert(0, leverage.count_message(self.lone, len(names), "outcomes"))
        if self.sparse:
            counts.append(sparsity.doubt_of_outcomes(list(names[sorted(self.sparse)])))
        return list(dict.fromkeys(self.slab_doubts + counts))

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
