"""Categorical outcomes: their levels, their coefficients' names, and J − 1 places for each row."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from geejax.data.formulas import Terms
from geejax.data.frames import numbers, refuse_rows
from geejax.errors import GeeError, listing
from geejax.families.categorical import Categorical
from geejax.families.family import Family
from geejax.inference.hypotheses import Names
from geejax.options.record import Options
from geejax.packing.columns import Columns
from geejax.tensors.arrays import Values, library
from geejax.tensors.blocks import Block, Data


def _plain(levels: Sequence[Hashable] | np.ndarray) -> list[Hashable]:
    """Whole numbers as integers, whatever type held them."""
    values = levels.tolist() if isinstance(levels, np.ndarray) else levels
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]


def _own_levels(family: Categorical, column: pd.Series) -> list[Hashable]:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        numbers(column)
        return _plain(np.unique(column))
    levels = column.cat.categories
    if column.cat.ordered or not levels.is_monotonic_increasing:
        return _plain(levels.tolist())
    with suppress(ValueError, TypeError):
        return _plain(levels[np.argsort(pd.to_numeric(levels))].tolist())
    if family.ordered:
        raise GeeError(
            f"The ordinal outcome {column.name!r} is text with no declared order, and the "
            f"alphabet would give {' < '.join(map(str, levels[:8]))}. List the levels from lowest "
            'to highest, as in family=geejax.ordinal("low", "medium", "high"), or make the column '
            "an ordered categorical."
        )
    return levels.tolist()


def read_levels(
    family: Categorical, column: pd.Series, dtype: object
) -> tuple[Categorical, np.ndarray]:
    """The family with its levels, and each row's. `dtype` is the column's before rows were cut."""
    if not family.levels:
        declared = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and family.ordered
        family = family.having(_own_levels(family, column.astype(dtype) if declared else column))
    codes, values = pd.factorize(column)
    position = {str(level): j for j, level in enumerate(_plain(family.levels))}
    codes = np.array([position.get(str(value), -1) for value in _plain(values.tolist())])[codes]
    refuse_rows(column, codes < 0, f"must be among the levels {listing(family.levels)}")
    counts = np.bincount(codes, minlength=family.n_levels)
    if not counts.all():
        empty = [level for level, count in zip(family.levels, counts, strict=True) if not count]
        raise GeeError(
            f"No row of {column.name!r} is at level {listing(empty)}, so the probability of that "
            f"empty level cannot be modelled. Leave it out of family=geejax.{family.name}(...), "
            "or use the column's .cat.remove_unused_categories()."
        )
    return family, codes.astype(float)


def with_codes(options: Options, columns: Columns) -> tuple[Options, Columns]:
    """For outcomes in arrays: the levels, and y as their positions."""
    family, y, present = options.model.family, columns.y, columns.present()
    if not isinstance(family, Categorical):
        return options, columns
    if not family.levels and library((y, present)) is not np:
        raise GeeError(
            f"Traced outcomes do not show their levels. List them, as in "
            f"family=geejax.{family.name}(0, 1, 2)."
        )
    if not family.levels:
        seen = y if present is None else y[np.broadcast_to(present, y.shape)]
        levels = np.sort(pd.unique(seen.ravel()))
        family = family.having(_plain(levels[np.isfinite(levels)]))
    return replace(options, family=family), columns._replace(y=positions(family.values, y))


def positions(levels: Sequence[float], y: Values) -> Values:
    """Of each outcome among the levels; NaN if it is none of them."""
    xp, codes = library(y), np.nan
    for position, level in enumerate(levels):
        codes = xp.where(y == level, position, codes)
    return codes


def with_cuts(family: Family, terms: Terms) -> Terms:
    """An ordinal formula is coded as if it had an intercept, which then becomes the cuts."""
    if not (isinstance(family, Categorical) and family.ordered):
        return terms
    return replace(terms, terms=((), *(term for term in terms.terms if term)))


def with_intercept(family: Family, columns: Columns) -> tuple[Columns, Sequence[int | None]]:
    """An ordinal design with its constant first, and where each column was in the given X.

    The cuts are the intercepts, so X need not have one. A traced X must not.
    """
    x, present, kept = columns.x, columns.present(), list(range(columns.x.shape[2]))
    if not (isinstance(family, Categorical) and family.ordered):
        return columns, kept
    xp = library(x)
    if xp is np:
        unused = False if present is None or library(present) is not np else ~present.any(0)
        is_one = ((x == 1) | ~np.isfinite(x)).all(0) | np.reshape(unused, (-1, 1))
        kept = [j for j in kept if not is_one[:, j].all()]
    design = xp.concatenate([xp.ones((*x.shape[:2], 1)), x[:, :, np.array(kept, int)]], 2)
    return columns._replace(x=design), [None, *kept]


def named(family: Family, names: Names) -> Names:
    """The names of the design's columns and terms, as those of the coefficients."""
    if not isinstance(family, Categorical):
        return names
    levels, m, p = family.levels, family.n_levels - 1, len(names.mean)
    terms: Mapping[str, Sequence[int]]
    if family.ordered:
        cuts = [f"cut[{low}|{high}]" for low, high in zip(levels, levels[1:], strict=False)]
        terms = {term: [j + m - 1 for j in own] for term, own in names.terms.items()}
        terms = {**terms, "Intercept": list(range(m))}
        return replace(names, mean=[*cuts, *names.mean[1:]], terms=terms)
    slices = {**{name: [j] for j, name in enumerate(names.mean)}, **names.terms}
    terms = {term: [a * p + j for a in range(m) for j in own] for term, own in slices.items()}
    mean = [f"{name}[{level}]" for level in levels[1:] for name in names.mean]
    return replace(names, mean=mean, terms=terms)


def indicators(codes: Float[Values, "*lead rows K"], m: int) -> Float[Values, "*lead n K"]:
    """Whether each row is at each level but the last; NaN if it is at none."""
    xp = library(codes)
    y = xp.repeat(codes, m, -2)
    level = (np.arange(y.shape[-2]) % m).reshape(*[1] * (y.ndim - 2), -1, 1)
    return xp.where((y >= 0) & (y <= m) & (y == xp.floor(y)), y == level, np.nan)


def expanded(family: Family, data: Data) -> Data:
    """Blocks with replicates first whose y holds positions of levels, with a place a predictor.

    The working design stays orthogonal: a working basis keeps an intercept first, and centres
    the other columns.
    """
    if not isinstance(family, Categorical):
        return data
    if not family.ordered and data.blocks[0].offset is not None:
        raise GeeError("A nominal outcome has a predictor for each level, so it takes no offset.")
    xp, m = library(data), family.n_levels - 1
    coding = family.coding(data.basis.shape[-1])
    uses = (coding**2).sum((0, 2))[:, None]
    working = coding * np.sqrt(m / uses)

    def repeated(values: Values | None) -> Values:
        return None if values is None else xp.repeat(values, m, -2)

    def block_of(block: Block) -> Block:
        x, weight = block.x, block.weight
        x = xp.einsum("aij,rtjnk->rtinak", working, x, optimize=True)
        return block._replace(
            y=indicators(block.y, m),
            x=x.reshape(*x.shape[:3], -1, x.shape[-1]),
            layout=block.layout._replace(
                mask=repeated(block.layout.mask), pattern=None, distinct=None
            ),
            offset=None if block.offset is None else -repeated(block.offset),
            precision=repeated(block.precision),
            weight=weight if weight is None or weight.shape[-2] == 1 else repeated(weight),
        )

    def lifted(left: np.ndarray, matrix: Values, right: np.ndarray) -> Values:
        return sum(a[None] @ matrix @ b.T[None] for a, b in zip(left, right, strict=True))

    return data._replace(
        blocks=tuple(map(block_of, data.blocks)),
        basis=lifted(coding / uses, data.basis, working),
        cobasis=lifted(working / m, data.cobasis, coding),
        constant=data.constant @ working.mean(0).T,
        reach=data.reach * np.sqrt(m),
    )
