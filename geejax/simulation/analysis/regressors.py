"""The columns of an analysis's design, from covariates that are fixed or drawn in a kernel.

A column is a fixed part, which the host makes as `gee` would, times some of the drawn factors.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from geejax.data.formulas import Terms
from geejax.data.formulas.factors import Coding
from geejax.data.formulas.syntax import Atom, python_tree
from geejax.data.formulas.vocabulary import ELEMENTWISE
from geejax.errors import GeeError, choose
from geejax.simulation.draws.covariates import factors
from geejax.tensors.blocks import Values, library

_OPERATORS: dict[type, Callable[..., Values]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.BitAnd: lambda a, b: (a != 0) & (b != 0),
    ast.BitOr: lambda a, b: (a != 0) | (b != 0),
}
_UNCHANGED = ("I", "C", "factor", "relevel", "offset")
_FUNCTIONS = {name: name for name in (*ELEMENTWISE, "log", "square", "minimum", "maximum", "where")}
_FUNCTIONS |= {"pmin": "minimum", "pmax": "maximum", "ifelse": "where"}


def _statistic(name: str, values: Values, live: Values, xp: ModuleType) -> Values:
    """A mean, standard deviation or standardisation, over the `live` rows of each replicate."""
    live = xp.broadcast_to(live, xp.broadcast_shapes(live.shape, values.shape))
    count = live.sum(1, keepdims=True)
    mean = xp.where(live, values, 0).sum(1, keepdims=True) / count
    sd = xp.sqrt(xp.where(live, (values - mean) ** 2, 0).sum(1, keepdims=True) / (count - 1))
    by_name = {"mean": mean, "sd": sd, "center": values - mean, "scale": (values - mean) / sd}
    return by_name["sd" if name == "std" else name]


def evaluate(
    code: str, covariates: Mapping[str, Float[Values, "#R N"]], live: Bool[Values, "#R N"]
) -> Float[Values, "#R N"]:
    """A factor of a formula, in NumPy or under a trace."""
    if code in covariates:
        return covariates[code]
    (tree, quoted), xp = python_tree(code), library((covariates, live))

    def value(node: ast.expr) -> Values:
        match node:
            case ast.Constant(int() | float() as number):
                return number
            case ast.Name(name):
                return choose("covariate", quoted.get(name, name), covariates)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return 1.0 * _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name(name), [first, *_]) if name in _UNCHANGED:
                return value(first)
            case ast.Call(ast.Name("log"), [inner, base], []):
                return xp.log(value(inner)) / xp.log(value(base))
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []) if (
                name in _FUNCTIONS
            ):
                return getattr(xp, _FUNCTIONS[name])(*map(value, arguments))
            case ast.Call(ast.Name("center" | "scale" | "mean" | "sd" as name), [inner], []):
                return _statistic(name, value(inner), live, xp)
            case ast.Call(ast.Attribute(inner, "mean" | "std" as name), [], []):
                return _statistic(name, value(inner), live, xp)
        raise GeeError(
            f"{code} cannot be computed for a covariate that is drawn in each replicate. Such a "
            "one takes arithmetic, comparisons, C, center, scale, and functions such as np.log. "
            "Make other columns in the design's generate, or fix the covariate as an array."
        )

    with np.errstate(all="ignore"):
        return value(tree)


class ColumnArrays(NamedTuple):
    """The columns' fixed parts, and the levels and coding of each categorical drawn factor."""

    fixed: Float[Values, "N p"]
    codings: dict[int, tuple[Float[Values, " L"], Float[Values, "L p"]]]


@dataclass(frozen=True)
class ColumnSpec:
    """The part of the columns that keys a kernel. Called, it gives their values."""

    drawn: tuple[str, ...]  # the code of each drawn factor
    columns: tuple[tuple[int, ...], ...]  # the drawn factors of each column

    def __call__(
        self, arrays: ColumnArrays, covariates: Mapping[str, Values], live: Values
    ) -> Float[Values, "#R N p"]:
        if not self.drawn:
            return arrays.fixed[None]
        values = [evaluate(code, covariates, live) for code in self.drawn]
        xp = library(values)

        def part(factor: int, column: int) -> Values:
            if factor not in arrays.codings:
                return values[factor]
            levels, coding = arrays.codings[factor]
            matches = [values[factor] == level for level in levels]
            return xp.select(matches, list(coding[:, column]), np.nan)

        columns = [
            math.prod((part(factor, j) for factor in drawn), start=arrays.fixed[None, :, j])
            for j, drawn in enumerate(self.columns)
        ]
        return xp.stack(xp.broadcast_arrays(*columns), 2)


class Regressors(NamedTuple):
    """The columns of one linear predictor."""

    spec: ColumnSpec
    arrays: ColumnArrays
    names: Sequence[str]
    terms: Mapping[str, Sequence[int]]  # the columns of each
    reads: Sequence[Sequence[str]]  # each column's covariates, sorted
    plain: Sequence[bool]  # whether it is just their product


def of_terms(
    terms: Sequence[str], fixed: Mapping[str, np.ndarray], drawn: Sequence[str]
) -> Regressors:
    """Products of covariates. Those in `fixed` are shaped (N,)."""
    reads = [sorted(factors(term)) for term in terms]
    for name in chain(*reads):
        choose("covariate", name, dict.fromkeys([*fixed, *drawn]))
    used = tuple(name for name in drawn if name in chain(*reads))
    one = np.ones(len(next(iter(fixed.values()))))
    parts = [math.prod((fixed[n] for n in names if n in fixed), start=one) for names in reads]
    columns = tuple(tuple(used.index(n) for n in names if n in used) for names in reads)
    spec, arrays = ColumnSpec(used, columns), ColumnArrays(np.stack(parts, 1), {})
    slices = {term: [j] for j, term in enumerate(terms)}
    return Regressors(spec, arrays, list(terms), slices, reads, plain=[True] * len(terms))


def of_formula(
    terms: Terms, pilot: pd.DataFrame, used: Bool[np.ndarray, " N"], drawn: Sequence[str]
) -> Regressors:
    """`pilot` has the `used` rows, with values of the `drawn` covariates that show their levels."""
    built = terms.build(pilot)[0]
    atoms = [atom for atom, factor in built.factors.items() if set(factor.reads) & set(drawn)]
    for atom in atoms:
        columns = {name: pilot[name].to_numpy(float)[None] for name in pilot}
        evaluate(atom.code, columns, np.ones((1, 1), bool))
    readings = built.readings(pilot)
    fixed = np.zeros((len(used), len(built.names)))
    codings = {a: np.ones((built.factors[a].width, len(built.names))) for a in atoms}
    owners: list[Sequence[Atom]] = []  # each column's factors
    for block in built.blocks:
        span = slice(len(owners), len(owners) + len(block.names))
        widths = [len(coding.names) for coding in block.codings.values()]
        choices = np.unravel_index(np.arange(len(block.names)), widths or [1], order="F")
        ones, neutral = dict(readings), dict(block.codings)
        for (atom, coding), chosen in zip(block.codings.items(), choices, strict=False):
            if atom in atoms:
                ones[atom] = np.ones((len(pilot), len(coding.names)))
                neutral[atom] = Coding(coding.names, None)
                codings[atom][:, span] = 1 if coding.matrix is None else coding.matrix[:, chosen]
        fixed[used, span] = block._replace(codings=neutral).columns(ones)
        owners += [list(block.codings)] * len(block.names)
    shown = built.without_empty(fixed)[0]
    kept = np.isin(built.names, shown.names)
    owners = list(compress(owners, kept))
    categorical = {
        j: (np.array(levels, float), codings[atom][:, kept])
        for j, atom in enumerate(atoms)
        if (levels := built.factors[atom].levels) is not None
    }
    indices = tuple(tuple(atoms.index(a) for a in column if a in atoms) for column in owners)
    return Regressors(
        spec=ColumnSpec(tuple(atom.code for atom in atoms), indices),
        arrays=ColumnArrays(fixed[:, kept], categorical),
        names=shown.names,
        terms=shown.slices,
        reads=[sorted(n for a in column for n in built.factors[a].reads) for column in owners],
        plain=[all(atom.kind == "name" for atom in column) for column in owners],
    )
