"""Formulas to design matrices. No other module touches formulaic."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from geejax import limits
from geejax.data.frames import numbers
from geejax.errors import GeeError, listing, unknown

_QUOTED = re.compile(r"`([^`]*)`")


@contextmanager
def _explained(formula: Any) -> Iterator[None]:
    """A formula is evaluated as Python, so anything at all can go wrong in it."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except GeeError:
        raise
    except DataMismatchWarning as error:
        level = re.search(r"\{.*\}", str(error))
        message = (
            f"The new data hold a level that the fit never saw: {level[0] if level else error}."
        )
        raise GeeError(message) from error
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().partition("\n")[0]
        raise GeeError(f"Cannot use the formula {str(formula)!r}: {reason}") from error


def _is_offset(term: Any) -> bool:
    return len(term.factors) == 1 and term.factors[0].expr.startswith("offset(")


def _same(values: Any) -> Any:
    return values


def _factor_names(factor: Any) -> Iterator[tuple[str, bool]]:
    """The names that a factor reads, and whether each must be a column."""
    if factor.eval_method.value == "lookup":
        yield factor.expr, True
    elif factor.eval_method.value == "python":
        yield from ((name, True) for name in _QUOTED.findall(factor.expr))
        nodes = list(ast.walk(ast.parse(_QUOTED.sub("0", factor.expr).strip(), mode="eval")))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        for call in calls:
            if getattr(call.func, "id", "") == "Q" and isinstance(call.args[0], ast.Constant):
                yield str(call.args[0].value), True
        for node in nodes:
            if isinstance(node, ast.Name) and id(node) not in called:
                yield node.id, False


@dataclass(frozen=True)
class Terms:
    """One side of a formula. After `build`, it remembers its levels and spline knots."""

    text: str
    formula: Any
    context: Mapping[str, Any]
    columns: tuple[str, ...]
    spec: Any = None

    @property
    def is_constant(self) -> bool:
        return [str(term) for term in self.formula] == ["1"]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.spec.column_names]

    @property
    def slices(self) -> dict[str, list[int]]:
        """The columns of each term."""
        found = {str(term): list(index) for term, index in self.spec.term_indices.items()}
        return {
            "Intercept" if name == "1" else name: index for name, index in found.items() if index
        }

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {
            name: list(state["categories"])
            for name, (_, state) in self.spec.encoder_state.items()
            if "categories" in state
        }

    @property
    def references(self) -> dict[str, Any]:
        """For each factor in treatment coding, the level that has no column."""
        found, joined = {}, " ".join(self.names)
        for name, levels in self.levels.items():
            left = [level for level in levels if f"{name}[T.{level}]" not in joined]
            if len(left) == 1:
                found[name] = left[0]
        return found

    def _floats(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Narrow numbers would overflow or round inside a formula's arithmetic."""
        wide = {"i": np.int64, "u": np.int64, "f": np.float64}
        narrow = {
            name: wide[frame[name].dtype.kind]
            for name in self.columns
            if frame[name].dtype.kind in wide and frame[name].dtype != wide[frame[name].dtype.kind]
        }
        frame = frame[list(self.columns)]
        return frame.astype(narrow) if narrow else frame

    def build(self, frame: pd.DataFrame) -> tuple["Terms", np.ndarray]:
        self._check_size(frame)
        with _explained(self.text):
            matrix = self.formula.get_model_matrix(
                self._floats(frame), context=self.context, output="numpy", na_action="ignore"
            )
            return replace(self, spec=matrix.model_spec), np.asarray(matrix, float)

    def rebuild(self, frame: pd.DataFrame) -> np.ndarray:
        """The design of new rows, with the levels and knots of the old."""
        for name, levels in self.levels.items():
            if name in frame and len(unseen := set(frame[name]) - set(levels)):
                raise unknown(f"level of {name!r}:", min(unseen, key=str), levels)
        for name, (kind, _) in self.spec.encoder_state.items():
            if name in frame and kind.value == "numerical":
                frame = frame.assign(**{name: numbers(frame[name])})
        with _explained(self.text):
            matrix = self.spec.get_model_matrix(self._floats(frame), context=self.context)
            return np.asarray(matrix, float)

    def _check_size(self, frame: pd.DataFrame) -> None:
        def width(factor: Any) -> int:
            name = re.sub(r"^C\(`?([^,`)]*).*", r"\1", factor.expr)
            if name not in frame:
                return 1
            if frame[name].dtype.kind in "mM" and name == factor.expr:
                raise GeeError(
                    f"Column {name!r} holds dates. In a formula, give it as a number of days "
                    f"or years, or as a factor with C({name})."
                )
            categorical = name != factor.expr or isinstance(frame[name].dtype, pd.CategoricalDtype)
            levels = frame[name].nunique() if categorical else 0
            if levels == 1 and len(self.formula) > 1:
                raise GeeError(
                    f"The factor {name!r} has the one level {frame[name].iloc[0]!r} in the rows "
                    "used, so it is collinear with the intercept. Leave it out."
                )
            return max(levels - 1, 1)

        widths = {str(t): np.prod([float(width(f)) for f in t.factors]) for t in self.formula}
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        if total > limits.MEAN_COLUMNS:
            raise GeeError(
                f"The formula would need {total:,.0f} columns, above the limit of "
                f"{limits.MEAN_COLUMNS:,}. Is {widest!r} an id, or numbers read as text?"
            )
        limits.check_numbers(
            total * len(frame), "The design", "Use fewer terms.", limits.DESIGN_NUMBERS
        )


def _terms(text: str, terms: list[Any], known: list[str], scope: Mapping[str, Any]) -> Terms:
    columns: dict[str, None] = {}
    context: dict[str, Any] = {"offset": _same}
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "python":
            for name in re.findall(r"(?<![\w.])([^\W\d]\w*)\s*\(", factor.expr):
                if name in scope and name not in TRANSFORMS and name != "offset":
                    context[name] = scope[name]
        for name, needed in _factor_names(factor):
            if name in known:
                columns[name] = None
            elif not needed and name in TRANSFORMS:
                continue
            elif not needed and name in scope:
                context[name] = scope[name]
            else:
                raise unknown("column", name, known)
    return Terms(text, SimpleFormula(terms), context, tuple(columns))


def parse(
    text: Any, known: list[str], scope: Mapping[str, Any], outcome: bool = False
) -> tuple[Terms | None, Terms, Terms | None]:
    """The outcome, the terms, and any offset() terms. `scope` holds the caller's names."""
    if not isinstance(text, str):
        raise GeeError(f"A formula must be text, as in 'y ~ arm + x', not {type(text).__name__}.")
    with _explained(text):
        source = text if outcome else text.strip().removeprefix("~")
        parsed = Formula(source, _context={"__formulaic_variables_available__": known})
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if outcome != (left is not None) or not isinstance(right, SimpleFormula):
            example = "y ~ arm + x" if outcome else "~ arm"
            raise GeeError(f"The formula {text!r} must have the form {example!r}.")
        if outcome and (
            not isinstance(left, SimpleFormula) or len(left) != 1 or "cbind" in str(left)
        ):
            raise GeeError(
                f"The formula {text!r} must have one outcome. For successes out of a number "
                "of trials, put the successes on the left and pass trials=."
            )
        offsets = [term for term in right if _is_offset(term)]
        terms = [term for term in right if not _is_offset(term)]
        if not terms or any("offset(" in str(term) for term in terms) or (offsets and not outcome):
            raise GeeError(
                f"The formula {text!r} needs a term, and offset() only as a term of the mean."
            )
        return (
            None if left is None else _terms(text, list(left), known, scope),
            _terms(text, terms, known, scope),
            _terms(text, offsets, known, scope) if offsets else None,
        )


def outcome_column(terms: Terms, frame: pd.DataFrame) -> pd.Series:
    """The outcome as it is stored, or the value of its expression."""
    factors = terms.formula[0].factors
    if len(factors) == 1 and factors[0].expr in terms.columns:
        return frame[factors[0].expr]
    built, matrix = terms.build(frame)
    if matrix.shape[1] != 1 and not (built.levels and matrix.shape[1] == 2):
        raise GeeError(f"The outcome has several columns: {listing(built.names)}. It needs one.")
    return pd.Series(matrix[:, -1], frame.index, name=str(terms.formula[0]))
