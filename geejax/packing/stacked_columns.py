"""The columns and designs that stacked equations read, from a table or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

from geejax.data import formulas
from geejax.data.basis import checked_basis
from geejax.data.formulas import Terms
from geejax.data.frames import Table, numbers, refuse_rows, settled
from geejax.equations.equation import Reading, StackedEquation
from geejax.errors import GeeError, listing, unknown
from geejax.families.rows import Outcome
from geejax.families.standard import BINOMIAL
from geejax.tensors.blocks import Values, library

Source = tuple[StackedEquation, Reading]


class Built(NamedTuple):
    columns: dict[str, dict[str, Values]] | None  # as `Columns.stacked` has them
    labels: dict[str, Sequence[str]]  # of the parameters that a design names, by equation
    events: dict[str, Outcome]


def _treatment(equation: StackedEquation, terms: Terms, frame: pd.DataFrame) -> Outcome:
    """Read as a binary outcome is."""
    column = formulas.outcome_column(terms, frame)
    if column.dtype.kind in "iuf":
        rule = "must be 0 or 1, as a treatment's are"
        refuse_rows(column, ~column.isin([0, 1]).to_numpy(), rule)
    if column.nunique() != 2:
        count = f"{column.name!r} has {column.nunique()}"
        raise GeeError(f"{equation.title} needs a treatment with two values, but {count}.")
    return BINOMIAL.read(column)[1]


def _design(source: Source, terms: Terms, frame: pd.DataFrame) -> tuple[Terms, np.ndarray]:
    (equation, reading), (terms, design) = source, Terms.without_empty(*terms.build(frame))
    if reading.kind == "coefficients":
        checked_basis(design, terms.names, f"{equation.label} design", frame.index)
    return terms, design


def _parsed(reading: Reading, known: Sequence[str], scope: Mapping[str, object]) -> Terms:
    """A binary column is the left side of its formula, and any other the right."""
    outcome, terms, offset = formulas.parse(reading.text, known, scope, reading.kind != "design")
    if offset or (outcome and {*outcome.columns} & {*terms.columns}):
        raise GeeError(f"{reading.text!r} cannot have an offset, or its left side on the right.")
    return outcome if outcome and reading.kind == "binary" else terms


@dataclass(frozen=True)
class StackedColumns:
    """What some stacked equations read, with their formulas parsed."""

    plain: Sequence[Source]
    formulas: Mapping[Source, Terms]

    @staticmethod
    def parse(
        equations: Sequence[StackedEquation], known: Sequence[str], scope: Mapping[str, object]
    ) -> "StackedColumns":
        plain, parsed = [], {}
        for equation, reading in ((e, reading) for e in equations for reading in e.readings):
            try:
                if reading.kind == "number" and reading.text not in known:
                    raise unknown("column", reading.text, known)
                if reading.kind == "number":
                    plain.append((equation, reading))
                    continue
                parsed[equation, reading] = _parsed(reading, known, scope)
            except GeeError as error:
                raise GeeError(f"{equation.title} cannot read its columns. {error}") from error
        return StackedColumns(plain, parsed)

    @property
    def names(self) -> list[str]:
        """The columns that are read as they are."""
        return [reading.text for _, reading in self.plain]

    @property
    def terms(self) -> list[Terms]:
        return list(self.formulas.values())

    def _built(self, values: Mapping[Source, Values], read: Mapping[Source, object]) -> Built:
        columns, labels, events = dict[str, dict[str, Values]](), {}, {}
        for (equation, reading), column in values.items():
            columns.setdefault(equation.label, {})[reading.key] = column
            if isinstance(found := read.get((equation, reading)), Outcome):
                events[equation.label] = found
            elif isinstance(found, Terms) and reading.kind == "coefficients":
                labels[equation.name] = found.names
        return Built(columns or None, labels, events)  # type: ignore[arg-type]

    def _evaluated(self, source: Source, frame: pd.DataFrame) -> tuple[Terms | Outcome, np.ndarray]:
        if source[1].kind != "binary":
            return _design(source, self.formulas[source], frame)
        return (event := _treatment(source[0], self.formulas[source], frame)), event.values

    def of_frame(self, frame: pd.DataFrame) -> Built:
        """From the complete rows of a table."""
        values, read = {source: numbers(frame[source[1].text])[None] for source in self.plain}, {}
        for source in self.formulas:
            read[source], column = self._evaluated(source, frame)
            values[source] = column[None]
        return self._built(values, read)

    def of_arrays(
        self, arrays: Mapping[str, Values], present: Bool[Values, "#R N"] | None, rows: int
    ) -> Built:
        """From columns shaped (#R, N). A formula is evaluated on all replicates' rows at once."""
        values, read = (
            {source: arrays[source[1].text] for source in self.plain},
            dict[Source, object](),
        )
        if text := [name for name in self.names if arrays[name].dtype.kind not in "biuf"]:
            raise GeeError(
                f"An equation reads {listing(text)} as numbers. For text, use a formula."
            )
        present = present if library(present) is np else None
        for source, terms in self.formulas.items():
            if _is_of_products(terms, arrays):
                read[source], values[source] = _products(source, terms, arrays, rows)
                continue
            frame, reps = _long(source[0], {n: arrays[n] for n in terms.columns}, present, rows)
            read[source], column = self._evaluated(source, frame)
            if reps > 1 and isinstance(built := read[source], Terms):
                _require_by_row(source[0], terms, built, frame[frame.index < rows])
            if len(column) < reps * rows:
                column, complete = np.full((reps * rows, *column.shape[1:]), np.nan), column
                column[frame.index] = complete
            values[source] = column.reshape(reps, rows, *column.shape[1:])
        return self._built(values, read)


def _is_of_products(terms: Terms, arrays: Mapping[str, Values]) -> bool:
    """Whether each term is a product of numbers, some of which are traced or vary by replicate."""
    read = [arrays[name] for name in terms.columns]
    is_plain = all(atom.kind == "name" for term in terms.terms for atom in term)
    varies = library(read) is not np or any(len(values) > 1 for values in read)
    return is_plain and varies and all(values.dtype.kind in "iuf" for values in read)


def _products(
    source: Source, terms: Terms, arrays: Mapping[str, Values], rows: int
) -> tuple[Terms | None, Values]:
    """Such a formula's names and design, for which no table need be made."""
    if source[1].kind == "binary":
        return None, arrays[terms.columns[0]]
    numbers = np.random.default_rng(0).random((8, len(terms.columns)))
    built, xp = terms.build(pd.DataFrame(numbers, columns=list(terms.columns)))[0], library(arrays)
    factors = ([arrays[atom.text] for atom in block.term] for block in built.blocks)
    columns = [
        reduce(lambda a, b: 1.0 * a * b, each) if each else np.ones((1, rows)) for each in factors
    ]
    return built, xp.stack(xp.broadcast_arrays(*columns), 1).swapaxes(1, 2)


def _long(
    equation: StackedEquation, arrays: Mapping[str, Values], present: Values | None, rows: int
) -> tuple[pd.DataFrame, int]:
    """The complete rows of one replicate after another's, and the number of replicates."""
    if any(isinstance(values, jax.core.Tracer) for values in arrays.values()):
        raise GeeError(f"{equation.title} can read traced columns only as plain terms.")
    reps = max(map(len, arrays.values()), default=1)
    table = Table({n: np.broadcast_to(a, (reps, rows)).ravel() for n, a in arrays.items()})
    frame = table.frame(table.names) if arrays else pd.DataFrame(index=pd.RangeIndex(rows))
    keep = frame.notna().all(axis=1).to_numpy()
    if present is not None:
        keep = keep & np.broadcast_to(present if reps > 1 else present.any(0), (reps, rows)).ravel()
    return frame if keep.all() else frame[keep].apply(settled), reps


def _require_by_row(
    equation: StackedEquation, terms: Terms, built: Terms, first: pd.DataFrame
) -> None:
    """Each replicate must get the design that it would have alone."""
    has_code = any(atom.kind == "python" for atom in built.factors) and len(first)
    if has_code and (pooled := terms.build(first)[0].read_otherwise(built, first)):
        raise GeeError(
            f"{equation.title} has {listing(pooled)}, which rests on all the rows of a data "
            "set. In a batch, compute it beforehand and pass it in columns=."
        )
