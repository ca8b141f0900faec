"""The terms of a formula, and their design matrix for the rows of the fit or for any others."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import types

from geejax import limits
from geejax.data.formulas import factors, recall, steps, syntax
from geejax.data.formulas.expressions import Expression, borrows
from geejax.data.formulas.factors import Coding, Factor
from geejax.data.formulas.syntax import Atom, Term, explained
from geejax.data.levels import check_amounts
from geejax.errors import GeeError, listing, warn

_ROWS = 2**13  # of a design at a time, so that they stay in the cache
Product = tuple[tuple[Atom, bool], ...]  # atoms, and whether each leaves out the constant


class TermColumns(NamedTuple):
    """Columns that are all products of one column of each atom, the first varying fastest."""

    term: Term
    codings: dict[Atom, Coding]

    @property
    def names(self) -> list[str]:
        names: list[tuple[str, ...]] = [()]
        for atom in syntax.without_numbers(tuple(self.codings)):
            names = [(*first, name) for name in self.codings[atom].names for first in names]
        return [":".join(parts) or "Intercept" for parts in names]

    @property
    def is_within_levels(self) -> bool:
        """Whether it is a product that has a column for every level of some factor."""
        matrices = [coding.matrix for coding in self.codings.values() if coding.matrix is not None]
        return len(self.codings) > 1 and any(len(m) == m.shape[1] for m in matrices)

    def columns(self, readings: Mapping[Atom, np.ndarray]) -> np.ndarray | float:
        parts = [coding.columns(readings[atom]) for atom, coding in self.codings.items()]
        product = parts[0] if parts else 1.0
        for part in parts[1:]:
            product = (part[:, :, None] * np.asarray(product)[:, None]).reshape(len(part), -1)
        return product


@lru_cache(256)
def _products(terms: tuple[Term, ...], spanning: frozenset[Atom]) -> list[list[Product]]:
    """For each term, the products that add its span to those before it, as formulaic has them."""
    if not spanning:
        return [[tuple((atom, False) for atom in term)] for term in terms]
    names = {atom: f"f{j}" for j, atom in enumerate({atom for term in terms for atom in term})}
    atoms = {name: atom for atom, name in names.items()}
    one = types.Factor("1", eval_method="literal")
    stand_ins = [
        types.Term([types.Factor(names[atom], eval_method="lookup") for atom in term] or [one])
        for term in terms
    ]
    data = {n: pd.Categorical([0, 1]) if a in spanning else [0.0, 1.0] for a, n in names.items()}
    matrix = SimpleFormula(stand_ins, _ordering="none").get_model_matrix(pd.DataFrame(data))
    return [
        [tuple((atoms[f.factor.expr], f.reduced) for f in part.factors) for part in t.scoped_terms]
        for t in matrix.model_spec.structure
    ]


@dataclass(frozen=True)
class Terms:
    """One side of a formula. After `build`, it remembers levels, knots and every statistic."""

    text: str
    terms: tuple[Term, ...]
    columns: tuple[str, ...]
    expressions: Mapping[Atom, Expression]  # only until it is built
    nestings: Sequence[tuple[Atom, Atom]] = ()  # each a/b, which may be meant as a ratio
    factors: Mapping[Atom, Factor] = field(default_factory=dict)
    blocks: Sequence[TermColumns] = ()
    dtypes: Mapping[str, object] = field(default_factory=dict)
    empty: tuple[str, ...] = ()  # the columns that were left out, as no row of the fit had them

    @property
    def is_constant(self) -> bool:
        return self.terms == ((),)

    @property
    def names(self) -> list[str]:
        return [name for names in self._names for name in names]

    @cached_property
    def _names(self) -> list[list[str]]:
        return [[name for name in b.names if name not in self.empty] for b in self.blocks]

    @property
    def slices(self) -> dict[str, list[int]]:
        """The columns of each term."""
        slices: dict[str, list[int]] = {}
        owners = [b.term for b, names in zip(self.blocks, self._names, strict=True) for _ in names]
        for column, term in enumerate(owners):
            slices.setdefault(syntax.label(term), []).append(column)
        return slices

    @property
    def interactions(self) -> dict[str, list[str]]:
        """For each term that is part of others, those others."""
        present = dict.fromkeys(block.term for block in self.blocks)
        products = {syntax.label(t): set(t) for t in present if len(t) > 1}
        within = {
            syntax.label(term): [name for name, atoms in products.items() if set(term) < atoms]
            for term in present
        }
        return {name: others for name, others in within.items() if others and name != "Intercept"}

    @property
    def references(self) -> dict[str, Hashable]:
        """For each factor in treatment coding, the level that has no column."""
        references, joined = {}, " ".join(self.names)
        for factor in self.factors.values():
            omitted = [v for v in factor.levels or [] if f"{factor.text}[T.{v}]" not in joined]
            if len(omitted) == 1:
                references[factor.text] = omitted[0]
        return references

    def borrowed(self, frame: pd.DataFrame) -> list[str]:
        """The atoms that hold values for the rows of the fit, and so cannot follow other rows."""
        return [factor.text for factor in self.factors.values() if borrows(factor.step, frame)]

    def transforms(self, name: str) -> bool:
        """Whether some code reads this column."""
        return any(a.kind == "python" and name in f.reads for a, f in self.factors.items())

    def is_factor(self, name: str) -> bool:
        """Whether the formula takes this column's values as levels."""
        return any(factor.has_levels_of(name) for factor in self.factors.values())

    def _learn(self, frame: pd.DataFrame) -> tuple["Terms", dict[Atom, np.ndarray]]:
        learnt, readings = {}, {}
        for atom, expression in self.expressions.items():
            step, value = expression.learn(frame)
            learnt[atom] = Factor.of(atom.text, step, tuple(expression.reads()), value)
            readings[atom] = learnt[atom].read(value, len(frame))
            if atom.kind != "name" and (missing := np.isnan(readings[atom]).any(1)).any():
                raise GeeError(
                    f"{atom.text} is missing (NaN) in row {frame.index[missing.argmax()]} (rows "
                    f"count from 0; {missing.sum()} such in all). Make it a column of the data, "
                    "and those rows will be dropped."
                )
        dtypes = {name: dtype for name, dtype in frame.dtypes.items() if name in self.columns}
        return replace(self, expressions={}, factors=learnt, dtypes=dtypes), readings

    def build(self, frame: pd.DataFrame) -> tuple["Terms", np.ndarray]:
        """These terms as read from the rows of a fit, and their design."""
        with explained(self.text):
            terms, readings = self._learn(frame)
            terms._check_levels(readings)
            terms._check_size(len(frame))
            spanning = frozenset(a for a, factor in terms.factors.items() if factor.spans_intercept)
            blocks = []
            for term, products in zip(self.terms, _products(self.terms, spanning), strict=True):
                for product in products:
                    codings = {a: terms.factors[a].coding(reduced) for a, reduced in product}
                    blocks.append(TermColumns(term, codings))
            terms = replace(terms, blocks=[block for block in blocks if block.names])
            return terms, terms._design(readings, len(frame))

    def rebuild(self, frame: pd.DataFrame) -> np.ndarray:
        """The design of other rows, read as those of the fit were. An undefined row has NaN."""
        with explained(self.text):
            whole = replace(self, empty=()) if self.empty else self
            design = whole._design(self.readings(frame), len(frame))
        if not self.empty:
            return design
        left_out = np.isin(whole.names, self.empty)
        if (needed := left_out & (np.abs(design) > 0).any(0)).any():
            warn(
                f"No row of the fit had {listing(np.array(whole.names)[needed])}, so that effect "
                "was taken as 0 in the rows that have it now."
            )
        return design[:, ~left_out]

    def afresh(self, name: str) -> "Terms":
        """With functions of this column, such as a cluster's running sum, following its values."""
        changed = {
            atom: replace(factor, step=steps.afresh(factor.step))
            for atom, factor in self.factors.items()
            if name in factor.reads
        }
        return replace(self, factors={**self.factors, **changed})

    def without_empty(self, design: np.ndarray) -> tuple["Terms", np.ndarray]:
        """Less the effects within a level that no row has, as of treatment at the baseline."""
        nested = [block for block in self.blocks if block.is_within_levels]
        if not nested:
            return self, design
        is_nested = np.isin(self.names, [name for block in nested for name in block.names])
        is_empty = is_nested & ~design.any(0)
        empty = tuple(np.array(self.names)[is_empty].tolist())
        return (replace(self, empty=empty), design[:, ~is_empty]) if empty else (self, design)

    def readings(self, frame: pd.DataFrame, variable: str | None = None) -> dict[Atom, np.ndarray]:
        """The values of the atoms, or of those that depend on a variable."""
        with explained(self.text):
            columns = {n: factors.conformed(frame[n], dtype) for n, dtype in self.dtypes.items()}
            frame = pd.DataFrame(columns, frame.index, copy=False)
            return {
                atom: factor.read(factor.step(frame), len(frame))
                for atom, factor in self.factors.items()
                if variable is None or variable in factor.reads
            }

    def read_otherwise(self, other: "Terms", frame: pd.DataFrame) -> list[str]:
        """The atoms to which another fit of this formula gives other values in this fit's rows."""

        def agree(atom: Atom) -> bool:
            first, second = (replace(t, factors={atom: t.factors[atom]}) for t in (self, other))
            try:
                return recall.agree(first.readings(frame)[atom], second.readings(frame)[atom])
            except GeeError:  # the rows are beyond its knots or levels
                return False

        shared = [a for a in self.factors if a.kind == "python" and a in other.factors]
        return [atom.text for atom in shared if not agree(atom)]

    def _design(self, readings: Mapping[Atom, np.ndarray], rows: int) -> np.ndarray:
        ends = np.cumsum([0, *map(len, self._names)])
        design = np.empty((rows, ends[-1]))
        for top in range(0, rows, _ROWS):
            piece = {atom: values[top : top + _ROWS] for atom, values in readings.items()}
            for block, start, stop in zip(self.blocks, ends, ends[1:], strict=False):
                design[top : top + _ROWS, start:stop] = block.columns(piece)
        return design

    def _is_ordered(self, name: str) -> bool:
        return getattr(self.dtypes.get(name), "ordered", False)

    def _check_levels(self, readings: Mapping[Atom, np.ndarray]) -> None:
        for atom, factor in self.factors.items():
            if factor.levels and atom.kind == "name" and not self._is_ordered(atom.text):
                check_amounts(factor.levels, atom.text)
            if factor.levels and len(factor.levels) == 1 and len(self.terms) > 1:
                name = next(filter(factor.has_levels_of, factor.reads), None)
                message = (
                    f"The factor {name or factor.text!r} has the one level {factor.levels[0]!r} in "
                    "the rows used, so it is collinear with the intercept."
                )
                if name is not None:
                    raise GeeError(f"{message} Leave it out.")
                warn(f"{message} It gets no column.")
        for outer, inner in self.nestings:
            numeric = all(a in readings and not self.factors[a].levels for a in (outer, inner))
            if numeric and len(np.unique(readings[outer])) > 2:
                warn(
                    f"In a formula, {outer.text}/{inner.text} means {outer.text} + {outer.text}:"
                    f"{inner.text}. For their ratio, write I({outer.text} / {inner.text})."
                )

    def _check_size(self, rows: int) -> None:
        """Refuse too large a design, by a lower bound on its columns that needs no contrasts."""

        def width(term: Term, reduced: bool) -> int:
            parts = [self.factors[atom] for atom in term]
            return math.prod(max(f.width - (reduced and f.spans_intercept), 1) for f in parts)

        # Each term counts without the constants of its atoms, and the largest with them.
        largest = max(self.terms, key=lambda term: width(term, False))
        total = max(sum(width(term, True) for term in self.terms), width(largest, False))
        if total > limits.MEAN_COLUMNS:
            widest = max(self.factors.values(), key=lambda factor: factor.width)
            cause = f"It has {len(self.terms):,} terms. Use fewer terms or interactions."
            if widest.levels and widest.width**2 > limits.MEAN_COLUMNS:
                cause = f"Is {widest.text!r} an id, or numbers read as text?"
            elif 2 * width(largest, False) > total:
                cause = f"The interaction {syntax.label(largest)} has too many cells."
            raise GeeError(
                f"The formula would need {total:,} columns, above the limit of "
                f"{limits.MEAN_COLUMNS:,}. {cause}"
            )
        limits.check_numbers(total * rows, "The design", "Use fewer terms.", limits.DESIGN_NUMBERS)


def _is_offset(atom: Atom) -> bool:
    return atom.kind == "python" and atom.text.startswith("offset(")


def parse(
    text: str, known: Sequence[str], scope: Mapping[str, object], outcome: bool = False
) -> tuple[Terms | None, Terms, Terms | None]:
    """The outcome, the terms, and any offset() terms. `scope` holds the caller's names."""
    left, right = syntax.sides(text)
    if outcome != bool(left):
        example = "y ~ arm + x" if outcome else "~ arm"
        raise GeeError(f"The formula {text!r} must have the form {example!r}.")

    def bound(terms: Sequence[Term]) -> Terms:
        atoms = dict.fromkeys(atom for term in terms for atom in term)
        expressions = {atom: Expression.of(atom, known, scope) for atom in atoms}
        columns = dict.fromkeys(name for code in expressions.values() for name in code.reads())
        return Terms(text, tuple(terms), tuple(columns), expressions)

    with explained(text):
        response = bound([(syntax.outcome(left),)]) if left else None
        used = response.columns if response else ()
        expansion = syntax.Expansion(text, [name for name in known if name not in used])
        expanded = expansion.terms(right)
        offsets = [term for term in expanded if len(term) == 1 and _is_offset(term[0])]
        terms = [term for term in expanded if term not in offsets]
        if not terms or any("offset(" in a.text for t in terms for a in t if a.kind == "python"):
            raise GeeError(f"The formula {text!r} needs a term, and offset() only as a term.")
        if offsets and not outcome:
            raise GeeError(f"The formula {text!r} may have offset() only as a term of the mean.")
        mean = replace(bound(terms), nestings=expansion.nestings)
        return response, mean, bound(offsets) if offsets else None


def undefined_rows(parts: Iterable[Terms | None], frame: pd.DataFrame) -> np.ndarray:
    """Which complete rows the formulas make missing, as a logarithm or a cut can. It warns."""
    missing, causes = np.zeros(len(frame), bool), []
    for terms in filter(None, parts):
        for atom in (atom for atom in terms.expressions if atom.kind == "python"):
            with explained(terms.text):
                undefined = terms.expressions[atom].undefined(frame)
            missing |= undefined
            causes += [atom.text] * bool(undefined.any())
    if causes and missing.all():
        raise GeeError(f"No rows are left to fit: {listing(causes)} is missing (NaN) in them all.")
    if causes:
        warn(
            f"{listing(causes)} is missing (NaN) in {missing.sum():,} of {len(frame):,} complete "
            f"rows, which were dropped. The first is row {frame.index[missing.argmax()]}."
        )
    return missing


def outcome_column(terms: Terms, frame: pd.DataFrame, has_levels: bool = False) -> pd.Series:
    """The outcome as it is stored, or the value of its expression.

    A factor of more than two levels is a categorical, if the family `has_levels`.
    """
    (atom,) = terms.terms[0]
    if atom.kind == "name":
        return frame[atom.text]
    built, matrix = terms.build(frame)
    factor, levels = built.factors[atom], built.factors[atom].levels
    if has_levels and levels and len(levels) > 2:
        values = pd.Categorical.from_codes(built.readings(frame)[atom][:, 0].astype(int), levels)
        order = sorted(levels, key=lambda level: level != factor.reference)
        return pd.Series(values.reorder_categories(order), frame.index, name=atom.text)
    if matrix.shape[1] != (2 if levels else 1):
        raise GeeError(f"The outcome has several columns: {listing(built.names)}. It needs one.")
    if levels and factor.reference == levels[1]:
        matrix = matrix[:, ::-1]  # the last level was made the reference, so is not the event
    return pd.Series(matrix[:, -1], frame.index, name=atom.text)
