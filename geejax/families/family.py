"""A family says what one row's outcome is: all that the rest of the library asks about it.

The methods here are for an outcome that is one number. A subclass overrides what differs.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from geejax.data.frames import numbers, refuse_rows
from geejax.errors import GeeError, choose, listing
from geejax.families.links import IDENTITY, MEAN_LINKS, Link, ModelLink
from geejax.families.rows import Outcome, Predictors, RowTerms
from geejax.runtime.runner import once
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params, Values
from geejax.user_functions.frozen import elementwise

EDGE = 1e-8  # how near a mean may come to a limit that its link can reach

# The options that a family `refuses` if it has no scale, or its pairs have no correlation.
WITHOUT_SCALE = ("fixed_scale", "scale", "scale_variance", "maee", "trials", "dropout")
WITHOUT_CORRELATION = ("liang-zeger", "corr_link", "corr_variance")

Slices = Mapping[str, Sequence[int]]  # the positions of each term's columns or coefficients
Coefficients = dict[str, Float[np.ndarray, " m"]]  # each term's, in each of a row's predictors
# From estimates and their gradients in β to a table of standard errors and confidence limits.
Intervals = Callable[[np.ndarray, np.ndarray], pd.DataFrame]


@dataclass(frozen=True)
class Family:
    """A family, from its variance: an elementwise JAX function of the mean.

    The mean lies strictly between `lower` and `upper`. An outcome may equal them if
    `closed`. Without `deviance(y, mean)`, criteria integrate the quasi-likelihood.
    The methods serve geejax itself, and may change.
    """

    variance: Callable[[Array], Array]
    _: KW_ONLY
    link: str | Link = "identity"
    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = True
    deviance: Callable[[Array, Array], Array] | None = None
    name: str = "custom"

    levels = tuple[Hashable, ...]()  # of an outcome that is one of several categories
    has_levels = False  # even before they have been read from the data
    ordered = False  # whether those have an order. Cuts then stand for the intercept.
    local_odds = tuple[str, ...]()  # the usual kinds, if pairs have no single correlation
    links = MEAN_LINKS  # those that it takes by name
    accepts_cells = True  # the mean of several outcomes is an outcome that it admits
    has_scale = True  # false if φ is 1 whatever the options
    refuses = tuple[str, ...]()  # the options that it cannot take

    def __post_init__(self) -> None:
        if not callable(self.variance) or not self.lower < self.upper:
            raise GeeError("A Family needs a variance function, and lower below upper.")

    def frozen(self) -> Self:
        """With a user's functions held as they are now. A model holds its own link apart."""
        return replace(
            self,
            variance=elementwise(self.variance, 1),
            deviance=elementwise(self.deviance, 2),
            link=self.link.name if isinstance(self.link, Link) else self.link,
        )

    def split(self) -> tuple[Self, tuple[float, ...]]:
        """A family that stands for all that differ from it only in numbers, and its own numbers."""
        return self, ()

    def joined(self, numbers: Sequence[Values]) -> Self:
        """The inverse of `split`, in a kernel."""
        return self

    @property
    def title(self) -> str:
        return f"The {self.name} family"

    # The range of the mean

    def admits(self, y: Values) -> Values:
        """Whether each outcome is finite and in the family's range."""
        if self.closed:
            return (y >= self.lower) & (y <= self.upper) & (abs(y) < math.inf)
        return self.contains(y)

    def contains(self, mean: Values) -> Values:
        return (mean > self.lower) & (mean < self.upper)

    @property
    def interior(self) -> float:
        """A valid mean, which stands in for rows that do not exist."""
        if self.lower < 0.5 < self.upper:
            return 0.5
        low = self.lower if math.isfinite(self.lower) else self.upper - 1
        return (low + min(self.upper, low + 1)) / 2

    def mean_range(self, link: ModelLink) -> tuple[float, float]:
        """The open interval of valid means.

        Where an outcome can sit on a limit that the link can reach, the weights grow
        without bound and the steps vanish with no root in sight. A margin stops that.
        """
        margin = EDGE if self.closed else 0.0
        return (
            self.lower if self.lower == link.range[0] else self.lower + margin,
            self.upper if self.upper == link.range[1] else self.upper - margin,
        )

    @property
    def has_events(self) -> bool:
        """Whether an outcome counts something, and is 0 without it."""
        return self.lower == 0 and self.closed

    # Outcomes and designs, on their way into blocks

    def range_rule(self) -> tuple[str, str]:
        """What the family asks of its outcomes, and what to do about others."""
        rule = f"lie between {self.lower:g} and {self.upper:g}"
        if math.isinf(self.upper):
            rule = f"be {'at least' if self.closed else 'above'} {self.lower:g}"
        return f"must {rule} for the {self.name} family", "Choose a family whose range holds them."

    def read(self, column: pd.Series, dtype: object = None) -> tuple[Self, Outcome]:
        """A table's outcome, and the family with whatever it learns from that.

        `dtype` is the column's before incomplete rows were dropped.
        """
        name, binary = str(column.name), (self.lower, self.upper) == (0, 1)
        if binary and isinstance(column.dtype, pd.CategoricalDtype):
            if len(labels := column.cat.categories) != 2:
                raise GeeError(
                    f"A binary outcome needs two levels, but {name!r} has {len(labels)}: "
                    f"{listing(map(repr, labels))}. Recode it."
                )
            return self, Outcome(name, column.cat.codes.to_numpy(float), str(labels[-1]))
        values = numbers(column)
        refuse_rows(column, ~self.admits(values), *self.range_rule())
        event = "True" if column.dtype.kind == "b" else "1"
        return self, Outcome(name, values, event if binary else None)

    def level_keys(self, outcomes: pd.DataFrame) -> list[Hashable] | None:
        """For each column, a key to the levels that `read` would find. None if it seeks none."""
        return None

    def seen_in(self, y: Float[Values, "R N"], present: Bool[Values, "#R N"] | None) -> Self:
        """The family with whatever it learns from outcomes in arrays."""
        return self

    def encode(self, y: Values) -> Values:
        """From outcomes in arrays to the numbers that `read` would give."""
        return y

    @property
    def places(self) -> int:
        """How many predictors a row has. Each takes a place in a block."""
        return 1

    def coding(self, p: int) -> Float[np.ndarray, "m P p"]:
        """For each predictor, the map from a row of the design to its row for all coefficients."""
        return np.eye(self.places * p).reshape(self.places, p, self.places * p).swapaxes(1, 2)

    def coefficient_names(
        self, columns: Sequence[str], terms: Slices
    ) -> tuple[Sequence[str], Slices]:
        """From the design's columns, and each term's, to the coefficients, and each term's."""
        return columns, terms

    def in_places(self, y: Float[Values, "*lead rows K"]) -> Float[Values, "*lead n K"]:
        return y

    def expanded(self, data: Data) -> Data:
        """From blocks with a place for each row to blocks with a place for each predictor."""
        return data

    # The rows of a block, in a kernel

    def at(self, theta: Params) -> "Family":
        """The family with the current value of any parameter of its variance."""
        return self

    def rows(self, link: ModelLink, block: Block, beta: Float[Array, " p"]) -> RowTerms:
        shape, size = block.x.shape[1:], math.prod(block.x.shape[1:])

        def flat(values: Array) -> Array:  # one long axis vectorises; two short ones do not
            return jnp.broadcast_to(values, shape).reshape(size)

        eta = linalg.mix(beta[None], block.x.reshape(len(beta), 1, size)).reshape(size)
        eta = eta if block.offset is None else eta + flat(block.offset)
        if block.layout.mask is not None or block.weight is not None:
            live = block.live if shape == block.y.shape else block.live.any(-1, keepdims=True)
            eta = jnp.where(flat(live), eta, link.forward(jnp.asarray(self.interior)))
        mean, slope = link.with_slope(eta)
        variance, (lower, upper) = self.variance(mean), self.mean_range(link)
        if lower > link.range[0] or math.isnan(link.range[0]):
            variance = jnp.where(mean > lower, variance, jnp.nan)
        if upper < link.range[1]:
            variance = jnp.where(mean < upper, variance, jnp.nan)
        precision = 1.0 if block.precision is None else flat(block.precision)
        root = jnp.sqrt(precision / variance)  # several times quicker than XLA's rsqrt
        mean, slope, root = (values.reshape(shape) for values in (mean, slope * root, root))
        if block.layout.counts is not None:
            slope, root = (a * jnp.sqrt(jnp.maximum(block.layout.counts, 1)) for a in (slope, root))
        pearson = block.keep((block.keep(block.y, self.interior) - mean) * root)
        pearson = linalg.stored(pearson)
        within = block.within and block.keep(block.within.variance * root**2)
        return RowTerms(mean, pearson, block.keep(slope), root, within=within)

    def means(self, link: ModelLink, block: Block, beta: Array) -> Float[Array, "*levels rows #K"]:
        return self.rows(link, block, beta).mean

    def moved_residuals(
        self, block: Block, held: RowTerms, moved: RowTerms, shift: Float[Array, " p"]
    ) -> Float[Array, "n K"]:
        """The residuals after β has moved by `shift`, standardised as they were before."""
        return block.keep(moved.pearson / moved.root * held.root)

    def starting_mean(
        self, link: ModelLink, data: Data
    ) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Least squares on linked outcomes pulled toward their mean, and the constant fit."""
        count, safe = data.n_rows, self.interior
        centre = data.total(lambda b: b.weighted(b.counted(b.keep(b.y))).sum()) / count
        centre = jnp.where(jnp.isfinite(link.forward(centre)), centre, (9 * centre + safe) / 10)
        level = link.forward(centre)
        pull = 0.0 if link == IDENTITY and self.lower == -math.inf else 0.25

        def linked(y: Array, precision: type) -> Array:
            eta = link.forward(((1 - pull) * y + pull * centre).astype(precision)).astype(float)
            return jnp.where(jnp.isfinite(eta - level), eta - level, 0)

        def sums(block: Block) -> tuple[Array, Array]:
            eta = self._linked_outcomes(link, block, linked)
            offset = jnp.zeros_like(eta) if block.offset is None else block.spread(block.offset)
            eta, offset = (
                block.weighted(block.counted(block.keep(a))) for a in (eta - offset, offset)
            )
            return block.project(eta), offset.sum()

        moment, offset = data.total(sums)
        return level * data.constant + moment / count, (level - offset / count) * data.constant

    def _linked_outcomes(
        self, link: ModelLink, block: Block, linked: Callable[[Array, type], Array]
    ) -> Array:
        return linked(block.keep(block.y, self.interior), float)

    def lacks_level(self, data: Data) -> Bool[Array, ""] | bool:
        return False

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """2∫(y − t)/v(t) dt from the mean to y."""
        if self.deviance is not None:
            return self.deviance(y, mean)
        nodes, weights = np.polynomial.legendre.leggauss(40)
        u, du = ((a / 2).reshape(-1, *[1] * y.ndim) for a in (nodes + 1, weights))
        gap = (mean - y)[None]  # t = y + gap·u⁴ crowds the nodes where v(y) may vanish
        variance = self.variance(y[None] + gap * u**4)
        return 2 * jnp.where(variance > 0, gap**2 * 4 * u**7 * du / variance, 0).sum(0)

    def row_deviance(
        self, link: ModelLink, block: Block, beta: Array, mean: Array
    ) -> Float[Array, "n K"]:
        return self.unit_deviance(block.keep(block.y, self.interior), mean)

    # Predictions and residuals

    @property
    def direction(self) -> int:
        """−1 if a positive coefficient lowers the predictors."""
        return 1

    @property
    def predictor_labels(self) -> Sequence[Hashable]:
        """The names of a row's predictors, if it has several."""
        return ()

    def predictors(self, coef: Float[Array, " P"], at: Predictors) -> Float[Array, "m N"]:
        return (coef @ at.design.T + at.offset)[None]

    def expected(self, link: ModelLink, eta: Float[Array, " m *rows"]) -> Float[Array, " J *rows"]:
        """The mean, or the probability of each level."""
        return link.inverse(eta)

    def as_expected(self, y: Float[np.ndarray, " N"]) -> Float[np.ndarray, "J N"]:
        """Outcomes in the form of which `expected` is the mean."""
        return y[None]

    def predictions(
        self, link: ModelLink | None, coef: np.ndarray, at: Predictors, intervals: Intervals | None
    ) -> dict[str, np.ndarray]:
        """The means, or without a link the predictors. Intervals are made on the link's scale."""
        link, eta = link or IDENTITY, at.design @ coef + at.offset
        mean, slope = once(_mean_and_slope, (link,), eta)
        if intervals is None:
            return {"estimate": mean}
        table = intervals(eta, at.design)
        ends = [table[end].to_numpy() for end in ("conf_low", "conf_high")]
        low, high = np.sort([_mean_at_limit(link, end, eta, mean, slope) for end in ends], 0)
        error = np.abs(slope) * table["std_error"].to_numpy()
        return {"estimate": mean, "std_error": error, "conf_low": low, "conf_high": high}

    def limits(self, link: ModelLink, mean: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """An interval for an average, made on the link's scale from its plain limits' `steps`."""
        eta = once(ModelLink.forward, (link,), mean)
        slope = once(_mean_and_slope, (link,), eta)[1]
        ends = [_mean_at_limit(link, eta + step / slope, eta, mean, slope) for step in steps]
        return np.sort(ends, 0)

    def coefficient_label(self, name: str) -> str:
        """In a table of models, whose maker reads name[level] as a covariate's level."""
        return name

    def labelled(
        self, values: np.ndarray, index: pd.Index, name: str, outcome: str, linear: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Rows' predictions or residuals as users get them. `linear`: they are predictors."""
        return pd.Series(values, index, name=name)

    def described_rows(
        self, link: ModelLink, block: Block, beta: Array, rows: RowTerms
    ) -> dict[str, Array]:
        """What `residuals` needs from a kernel."""
        slope, variance = rows.slope / rows.root, rows.root**-2
        return {"mean": rows.mean, "pearson": rows.pearson, "slope": slope, "variance": variance}

    def residuals(self, kind: str, rows: Mapping[str, np.ndarray], theta: Params) -> np.ndarray:
        """`rows` has the `described_rows`, and each row's y, precision and scale."""
        raw = rows["y"] - rows["mean"]

        def deviance() -> np.ndarray:
            unit = once(_deviance, (self,), theta, rows["y"], rows["mean"])
            return np.sign(raw) * np.sqrt(np.maximum(unit, 0) * rows["precision"])

        kinds = {
            "response": lambda: raw,
            "pearson": lambda: rows["pearson"],
            "standardized": lambda: rows["pearson"] / np.sqrt(rows["scale"]),
            "working": lambda: raw / rows["slope"],
            "deviance": deviance,
        }
        return choose("kind", kind, kinds)()

    def require_one_residual(self, what: str, cure: str) -> None:
        """Refuse `what` if a row has several residuals."""

    def check_residual_estimator(self, name: str) -> None:
        """Refuse a covariance estimator that works on single residuals, if a row has several."""

    def on_coefficients(self, constraints: Float[np.ndarray, "c p"]) -> Float[np.ndarray, "C P"]:
        """From constraints on the design's columns to those on the coefficients."""
        return np.kron(np.eye(self.places), constraints)

    def remark(self, outcome: str) -> str | None:
        """What a summary must say for the coefficients to be understood."""
        return None

    # Draws

    def stated(
        self, link: str, coef: Mapping[str, float], cuts: Sequence[float] | None
    ) -> tuple[Self, Coefficients]:
        """A design's family, and each term's true coefficient in each predictor."""
        if cuts is not None:
            raise GeeError(f'cuts are for family="ordinal", not {self.name}.')
        return self, {term: np.array([value]) for term, value in coef.items()}

    def analysing(self, true: "Family") -> Self:
        """The family with whatever it learns from the design whose draws it will be fitted to."""
        return self

    def restated(self, true: "Family", coef: Coefficients, has_offset: bool) -> Coefficients | None:
        """A design's coefficients as its own, under the design's link. None if they are not."""
        return None if true.levels else coef

    def drawn_by(self, method: str | None, scale: float) -> str:
        """The name of the method that draws it, given a user's choice and the scale."""
        if method is not None:
            raise GeeError(
                f"method={method!r} is for binary outcomes, not for the {self.name} family. "
                'A Design of any family takes method="quickest".'
            )
        return self._draw_method(scale)

    def _draw_method(self, scale: float) -> str:
        raise GeeError(
            f"There is no generator for the {self.name} family. There are ones for gaussian, "
            "binomial, poisson, negative binomial and gamma; a study also takes your own."
        )

    def imitated_by(self, y: np.ndarray, precision: np.ndarray | None) -> str | None:
        """The name of a method that draws outcomes like these, if there is one."""
        return {-math.inf: "normal", 0: "gamma"}.get(self.lower) if self.upper == math.inf else None

    def true_means(self, link: ModelLink, eta: Float[Array, "m n K"]) -> Float[Array, "n ... K"]:
        return link.function(eta[0])

    def of_means(self, mean: Values, size: int) -> tuple[Self, Float[Values, "n ... K"]]:
        """A user's means for clusters of this size, with clusters last, and what they teach."""
        if mean.shape[-1:] != (size,) or 0 in mean.shape:
            raise GeeError(
                f"corr is {size}×{size}, so the last axis of mean must have length {size}, but "
                f"its shape is {mean.shape}."
            )
        return self, mean.reshape(-1, size).T

    def decode(self, y: Values) -> Values:
        """The inverse of `encode`."""
        return y


FamilyLike = str | Family


def _deviance(family: Family, theta: Params, y: Array, mean: Array) -> Array:
    return family.at(theta).unit_deviance(y, mean)


def _mean_and_slope(link: ModelLink, eta: Array) -> tuple[Array, Array]:
    return jax.jvp(link.function, (eta,), (jnp.ones_like(eta),))


def _mean_at_limit(
    link: ModelLink, end: np.ndarray, eta: np.ndarray, mean: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The mean at an interval's end. Under a power link, one that passes η = 0 gives 0 or ∞."""
    limit, direction = once(_mean_and_slope, (link,), end)[0], np.sign(slope * (end - eta))
    broken = (end * eta <= 0) & ~((limit - mean) * direction >= 0)
    return np.where(broken, np.where(direction * mean < 0, 0, np.copysign(np.inf, mean)), limit)
