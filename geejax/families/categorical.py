"""What ordinal and nominal outcomes share: levels, and a residual for each level but the last.

A row with J levels has m = J − 1 predictors, and takes m consecutive places in a block. Place a
holds predictor a, and whether the row is at level a. Residual a asks whether the row stopped at
level a, given that it got that far. Those residuals are uncorrelated, so the equations can treat
them as m rows whose working correlation is the identity.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import special

from geejax import limits
from geejax.data.frames import numbers, plain, refuse_rows
from geejax.errors import GeeError, choose, listing
from geejax.families.family import (
    WITHOUT_CORRELATION,
    WITHOUT_SCALE,
    Coefficients,
    Family,
    Intervals,
)
from geejax.families.links import ModelLink
from geejax.families.rows import Outcome, Predictors, RowTerms
from geejax.runtime.runner import once
from geejax.tensors.blocks import Block, Data, Params, Values, library

FLOOR = 1e-15  # added to each probability, since a tail can round to zero


def tail_sums(values: Float[Array, " J *rows"]) -> Float[Array, " J *rows"]:
    """The sum from each level to the last."""
    sums = accumulate(values[level] for level in reversed(range(len(values))))
    return jnp.stack(list(sums)[::-1])


def contrasts(
    shares: Float[Array, " J *rows"],
) -> tuple[Float[Array, "m J *rows"], Float[Array, " m *rows"]]:
    """The value of each standardised residual at each level, and the 1/√v that it carries."""
    tails = tail_sums(shares)
    stop, go_on = shares[:-1] / tails[:-1], tails[1:] / tails[:-1]
    root = jnp.sqrt(1 / (shares[:-1] * go_on))
    shape = (len(stop), len(shares), *[1] * (shares.ndim - 1))
    at = jnp.eye(len(stop), len(shares)).reshape(shape)
    beyond = 1 - jnp.tri(len(stop), len(shares)).reshape(shape)
    return at * (go_on * root)[:, None] - beyond * (stop * root)[:, None], root


def by_level(values: Float[Array, "*lead n #K"], m: int) -> Float[Array, "*lead m rows #K"]:
    return jnp.swapaxes(values.reshape(*values.shape[:-2], -1, m, values.shape[-1]), -3, -2)


def by_place(values: Float[Array, "*lead m rows #K"]) -> Float[Array, "*lead n #K"]:
    return jnp.swapaxes(values, -3, -2).reshape(*values.shape[:-3], -1, values.shape[-1])


def _plain(levels: Sequence[Hashable] | np.ndarray) -> list[Hashable]:
    """Whole numbers as integers, whatever type held them."""
    values = levels.tolist() if isinstance(levels, np.ndarray) else levels
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]


@dataclass(frozen=True, kw_only=True)
class Categorical(Family):
    """An outcome in one of several levels, which are declared or else read from the data."""

    ordered: bool = True
    n_levels: int = 0
    levels: tuple[Hashable, ...] = field(default=(), compare=False)  # kernels need only the count
    codes: tuple[float, ...] = ()  # what arrays hold for each level, if a design decides that

    has_levels = True
    has_scale = has_events = False
    accepts_cells = False
    refuses = (*WITHOUT_SCALE, *WITHOUT_CORRELATION, "exposure")

    def linked(self, link: ModelLink, shares: Float[Array, " J"]) -> Float[Array, " m"]:
        """The predictors that give these probabilities: the inverse of `expected`."""
        raise NotImplementedError

    # The levels

    def having(self, levels: Sequence[Hashable]) -> Self:
        if not 2 <= len(levels) <= limits.LEVELS:
            cure = " Merge levels, or use a family for numbers." if len(levels) > 2 else ""
            raise GeeError(
                f"The {self.name} family needs 2 to {limits.LEVELS} levels, but there are "
                f"{len(levels):,}: {listing(levels)}.{cure}"
            )
        if len(set(map(str, levels))) < len(levels):
            raise GeeError(f"The levels must be distinct, but they are {listing(levels)}.")
        return replace(self, n_levels=len(levels), levels=tuple(levels))

    def declaring(self, levels: tuple[object, ...]) -> Self:
        """With a user's levels, given one by one or in a list."""
        listed = list(levels[0]) if len(levels) == 1 and np.ndim(levels[0]) else levels  # type: ignore[call-overload,arg-type]
        labels = [level.item() if isinstance(level, np.generic) else level for level in listed]
        if not all(isinstance(level, str | int | float) for level in labels):
            raise GeeError(f'Levels are texts or numbers, as in {self.name}("low", "high").')
        return self.having(labels) if levels else self

    def counting(self, count: int) -> Self:
        """With this many levels, which are 0, 1, 2, ... unless they were declared."""
        if self.levels and self.n_levels != count:
            raise GeeError(
                f"The family declares the levels {listing(self.levels)}, but the probabilities or "
                f"cuts are those of {count} levels."
            )
        return self if self.levels else self.having(range(count))

    def _levels_of(self, column: pd.Series) -> list[Hashable]:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            numbers(column)
            return _plain(np.unique(column))
        levels = column.cat.categories
        if column.cat.ordered or not levels.is_monotonic_increasing:
            return _plain(levels.tolist())
        with suppress(ValueError, TypeError):
            return _plain(levels[np.argsort(pd.to_numeric(levels))].tolist())
        if self.ordered:
            raise GeeError(
                f"The ordinal outcome {column.name!r} is text with no declared order, and the "
                f"alphabet would give {' < '.join(map(str, levels[:8]))}. List the levels from "
                'lowest to highest, as in family=geejax.ordinal("low", "medium", "high"), or make '
                "the column an ordered categorical."
            )
        return levels.tolist()

    def read(self, column: pd.Series, dtype: object = None) -> tuple[Self, Outcome]:
        family = self
        if not self.levels:
            declared = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and self.ordered
            family = self.having(self._levels_of(column.astype(dtype) if declared else column))
        codes, values = pd.factorize(column)
        position = {str(level): j for j, level in enumerate(_plain(family.levels))}
        codes = np.array([position.get(str(value), -1) for value in _plain(values.tolist())])[codes]
        refuse_rows(column, codes < 0, f"must be among the levels {listing(family.levels)}")
        if empty := [level for j, level in enumerate(family.levels) if j not in codes]:
            raise GeeError(
                f"No row of {column.name!r} is at level {listing(empty)}, so the probability of "
                f"that empty level cannot be modelled. Leave it out of family=geejax.{self.name}"
                "(...), or use the column's .cat.remove_unused_categories()."
            )
        return family, Outcome(str(column.name), codes.astype(float))

    def level_keys(self, outcomes: pd.DataFrame) -> list[Hashable] | None:
        values = (plain(column, "").dropna().drop_duplicates() for _, column in outcomes.items())
        return [(getattr(seen.dtype, "ordered", None), *seen.sort_values()) for seen in values]

    def seen_in(self, y: Values, present: Values | None) -> Self:
        if self.levels:
            return self
        if library((y, present)) is not np:
            raise GeeError(
                f"Traced outcomes do not show their levels. List them, as in "
                f"family=geejax.{self.name}(0, 1, 2)."
            )
        seen = y if present is None else y[np.broadcast_to(present, y.shape)]
        levels = np.sort(pd.unique(seen.ravel()))
        return self.having(_plain(levels[np.isfinite(levels)]))

    def range_rule(self) -> tuple[str, str]:
        return f"must be among {listing(self.levels)}", ""

    def encode(self, y: Values) -> Values:
        """The position of each outcome among the levels; NaN if it is none of them."""
        xp, codes = library(y), np.nan
        for position, level in enumerate(self._in_arrays):
            codes = xp.where(y == level, position, codes)
        return codes

    def decode(self, y: Values) -> Values:
        return sum((y == j) * value for j, value in enumerate(self._in_arrays)) + 0 * y

    @property
    def _in_arrays(self) -> Sequence[float]:
        """The levels as arrays hold them: their positions, unless all are numbers."""
        numeric = [level for level in self.levels if isinstance(level, int | float)]
        return self.codes or (numeric if len(numeric) == self.n_levels else range(self.n_levels))

    # A place for each predictor

    @property
    def places(self) -> int:
        return self.n_levels - 1

    def in_places(self, y: Values) -> Values:
        """Whether each row is at each level but the last; NaN if it is at none."""
        xp, m = library(y), self.places
        y = xp.repeat(y, m, -2)
        level = (np.arange(y.shape[-2]) % m).reshape(*[1] * (y.ndim - 2), -1, 1)
        return xp.where((y >= 0) & (y <= m) & (y == xp.floor(y)), y == level, np.nan)

    def expanded(self, data: Data) -> Data:
        """The working design stays orthogonal: its basis keeps an intercept first, and centres."""
        xp, m, coding = library(data), self.places, self.coding(data.basis.shape[-1])
        numbers = (
            sum(float(block.x.size) for block in data.blocks) * coding.size / coding.shape[2] ** 2
        )
        what, cure = f"The design of {m} predictors", "Merge levels, or use fewer terms."
        limits.check_numbers(numbers, what, cure, limits.DESIGN_NUMBERS)
        uses = (coding**2).sum((0, 2))[:, None]
        working = coding * np.sqrt(m / uses)

        def repeated(values: Values | None) -> Values:
            return None if values is None else xp.repeat(values, m, -2)

        def coded(codes: np.ndarray, x: Values | None) -> Values:
            x = None if x is None else xp.einsum("aij,rtjnk->rtinak", codes, x, optimize=True)
            return None if x is None else x.reshape(*x.shape[:3], -1, x.shape[-1])

        def block_of(block: Block) -> Block:
            weight = block.weight
            return block._replace(
                y=self.in_places(block.y),
                x=coded(working, block.x),
                given_x=coded(coding, block.given_x),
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

    def indicators(self, block: Block) -> Float[Array, "J rows K"]:
        """Which level each row is at; zeros in absent rows."""
        first = by_level(block.keep(block.y), self.places)
        return jnp.concatenate([first, (block.live[:: self.places] - first.sum(0))[None]])

    def _block_predictors(self, block: Block, beta: Array) -> Float[Array, "m rows #K"]:
        m, (p, *shape) = self.places, block.x.shape
        eta = (beta @ block.x.reshape(p, -1)).reshape(shape)
        eta = eta if block.offset is None else eta + block.offset
        live = block.live if eta.shape == block.y.shape else block.live.any(-1, keepdims=True)
        safe = jnp.linspace(-1.0, 1.0, m)[:, None, None]
        return jnp.where(by_level(live, m), by_level(eta, m), safe)

    def means(self, link: ModelLink, block: Block, beta: Array) -> Float[Array, "J rows #K"]:
        return self.expected(link, self._block_predictors(block, beta))

    def rows(self, link: ModelLink, block: Block, beta: Array) -> RowTerms:
        eta, m = self._block_predictors(block, beta), self.places
        shares, slope_of = jax.linearize(partial(self.expected, link), eta)
        slopes = jax.vmap(slope_of)(jnp.broadcast_to(jnp.eye(m)[:, :, None, None], (m, *eta.shape)))
        values, root = contrasts(shares)
        mean, residual = by_place(shares[:-1]), (values * self.indicators(block)[None]).sum(1)
        weight = jnp.ones_like(mean) if block.precision is None else jnp.sqrt(block.precision)
        return RowTerms(
            mean=mean,
            pearson=block.keep(by_place(residual) * weight),
            slope=block.keep(weight),
            root=by_place(root) * weight,
            coupling=by_place((values[None] * slopes[:, None]).sum(2)),
        )

    def moved_residuals(self, block: Block, held: RowTerms, moved: RowTerms, shift: Array) -> Array:
        """To first order, since a row's residuals are mixed by its means."""
        return held.pearson - jnp.tensordot(shift, held.coupled(block.x), 1) * held.slope

    def _level_counts(self, data: Data) -> Float[Array, " J"]:
        return data.total(lambda block: self.indicators(block).sum((1, 2)))

    def lacks_level(self, data: Data) -> Bool[Array, ""]:
        return (self._level_counts(data) == 0).any()

    def starting_mean(self, link: ModelLink, data: Data) -> tuple[Array, Array]:
        """The coefficients that come nearest to giving every row the levels' overall shares."""
        counts = self._level_counts(data) + 0.5
        level = self.linked(link, counts / counts.sum())

        def sums(block: Block) -> tuple[Array, Array]:
            eta = jnp.tile(level, len(block.y) // len(level))[:, None]
            eta = eta if block.offset is None else eta - block.offset
            return block.project(block.keep(block.spread(eta))), block.live.sum().astype(float)

        moment, count = data.total(sums)
        return moment / count, moment / count

    def row_deviance(self, link: ModelLink, block: Block, beta: Array, mean: Array) -> Array:
        """−2 log of the probability of the row's level, shared out among its places."""
        seen = (self.indicators(block) * jnp.log(self.means(link, block, beta))).sum(0)
        return jnp.repeat(-2 * seen / self.places, self.places, 0)

    # Predictions and residuals, with a column for each level

    def predictors(self, coef: Array, at: Predictors) -> Array:
        coding = self.coding(at.design.shape[1])
        return jnp.einsum("i,aij,nj->an", coef, coding, at.design) - at.offset[None]

    def as_expected(self, y: np.ndarray) -> np.ndarray:
        return 1.0 * (np.arange(self.n_levels)[:, None] == y)

    def predictions(
        self, link: ModelLink | None, coef: np.ndarray, at: Predictors, intervals: Intervals | None
    ) -> dict[str, np.ndarray]:
        values, gradients = once(_predicted, (self, link, intervals is not None), coef, at)
        if intervals is None:
            return {"estimate": values}
        table = intervals(np.zeros(values.size), gradients.reshape(-1, len(coef)))
        names = ("std_error", "conf_low", "conf_high")
        error, *steps = (table[name].to_numpy().reshape(values.shape) for name in names)
        low, high = values + steps if link is None else self.limits(link, values, np.array(steps))
        return {"estimate": values, "std_error": error, "conf_low": low, "conf_high": high}

    def limits(self, link: ModelLink, mean: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A probability's interval is made on the logit scale."""
        rest = np.maximum(1 - mean, 1e-15)
        return special.expit(np.log(mean / rest) + steps / (mean * rest))

    def labelled(
        self, values: np.ndarray, index: pd.Index, name: str, outcome: str, linear: bool = False
    ) -> pd.DataFrame:
        labels = self.predictor_labels if linear else self.levels
        return pd.DataFrame(values, index, pd.Index(labels, name=outcome))

    def described_rows(
        self, link: ModelLink, block: Block, beta: Array, rows: RowTerms
    ) -> dict[str, Array]:
        return {"mean": self.means(link, block, beta)}

    def residuals(self, kind: str, rows: Mapping[str, np.ndarray], theta: Params) -> np.ndarray:
        """The residuals of each level's indicator."""
        if kind in ("working", "deviance"):
            raise GeeError(
                f"A {self.name} outcome has no single predictor or sign, so it has no {kind} "
                'residuals. Use "response" or "pearson", which have a column for each level.'
            )
        shares = rows["mean"]
        raw = np.eye(self.n_levels)[rows["y"].astype(int)] - shares
        if choose("kind", kind, {"response": True, "pearson": False, "standardized": False}):
            return raw
        return raw * np.sqrt(rows["precision"][:, None] / (shares * (1 - shares)))

    def require_one_residual(self, what: str, cure: str) -> None:
        raise GeeError(
            f"Each row of this {self.name} fit has a residual for all levels but one, so "
            f"there is no {what}. {cure}"
        )

    def check_residual_estimator(self, name: str) -> None:
        raise GeeError(
            f"{name} works on single residuals, so for {self.name} outcomes it would depend on "
            "how the levels are coded. Use md, kc, fg or mbn, which do not."
        )

    # Draws

    def analysing(self, true: Family) -> Self:
        if not (self.levels or true.levels):
            raise GeeError(
                f"The design's {true.name} outcome does not show its levels. Declare them, "
                f"as in Analysis(family=geejax.{self.name}(0, 1, 2))."
            )
        if not self.levels:
            return self.having(true.levels)
        ours, theirs = (list(map(str, _plain(family.levels))) for family in (self, true))
        if isinstance(true, Categorical) and sorted(ours) == sorted(theirs):
            codes = tuple(true._in_arrays[theirs.index(level)] for level in ours)
            return self if codes == tuple(self._in_arrays) else replace(self, codes=codes)
        if any(isinstance(level, str) and level in theirs for level in self.levels):
            raise GeeError(
                f"The analysis has the levels {listing(ours)}, but the design draws "
                f"{listing(theirs)}. Give them the same levels."
            )
        return self

    def restated(self, true: Family, coef: Coefficients, has_offset: bool) -> Coefficients | None:
        if has_offset or not isinstance(true, Categorical) or replace(self, codes=()) != true:
            return None
        drawn = list(true._in_arrays)
        if sorted(drawn) != sorted(self._in_arrays):
            return None
        order = [drawn.index(code) for code in self._in_arrays]
        return coef if order == sorted(order) else self.reordered(coef, order)

    def reordered(self, coef: Coefficients, order: Sequence[int]) -> Coefficients | None:
        """The coefficients once the levels are listed in this order, if the model still holds."""
        return None

    def _draw_method(self, scale: float) -> str:
        if scale != 1:
            raise GeeError(f"The {self.name} family has no scale, so it must be 1, not {scale}.")
        return self.name

    def imitated_by(self, y: np.ndarray, precision: np.ndarray | None) -> str | None:
        return self.name

    def true_means(self, link: ModelLink, eta: Array) -> Float[Array, "n J K"]:
        return self.expected(link, eta).swapaxes(0, 1)

    def of_means(self, mean: Values, size: int) -> tuple[Self, Float[Values, "n J K"]]:
        if mean.shape[-2:-1] != (size,) or 0 in mean.shape:
            raise GeeError(
                f"corr is {size}×{size}, so mean must be shaped (..., {size}, levels) and hold "
                f"each row's probabilities, but its shape is {mean.shape}."
            )
        is_known = isinstance(mean, np.ndarray)
        if is_known and not ((mean >= 0).all() and np.allclose(mean.sum(-1), 1, 0, 1e-6)):
            raise GeeError(
                "Along the last axis of mean, probabilities must be at least 0 and sum to 1."
            )
        return self.counting(mean.shape[-1]), mean.reshape(-1, *mean.shape[-2:]).transpose(1, 2, 0)


def _predicted(
    family: Family, link: ModelLink | None, gradient: bool, coef: Array, at: Predictors
) -> tuple[Float[Array, "N J"], Float[Array, "N J P"] | None]:
    def values(coef: Array) -> Array:
        eta = family.predictors(coef, at)
        return (eta if link is None else family.expected(link, eta)).T

    return values(coef), jax.jacfwd(values)(coef) if gradient else None


def adjacent_pairs(levels: Sequence[Hashable]) -> list[str]:
    return [f"{low}|{high}" for low, high in pairwise(levels)]
