"""The interface of an estimating equation: all that the solver and the sandwich know of one.

A new equation needs a `name`, its `parameters` and its `scores`. It then starts at zero, is
solved by Newton's method, and gets its slopes by autodiff. The other methods let an equation do
those things better, or do something more.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geejax.equations.status import Cases, Fault, Status
from geejax.equations.working import Point, Tile, WorkingModel
from geejax.families.rows import RowTerms
from geejax.tensors import linalg
from geejax.tensors.blocks import Block, Data, Params

Shape = tuple[int, ...]
Flag = Bool[Array, ""] | bool


class Sweep(NamedTuple):
    """How one pass through the equations is made."""

    warming_up: Bool[Array, ""]  # the lead equation is still far from its root
    floor: Float[Array, ""] | None = None  # in a rescue, the least eigenvalue of a working matrix


class Update(NamedTuple):
    point: Point
    change: Float[Array, ""] | float = 0.0  # squared, and free of units; 0 if solved exactly
    caveat: Int[Array, ""] | int = Status.CONVERGED.value  # the status of a fit that stops here


class Progress(NamedTuple):
    """How near the lead equation is to its root. Its score is multiplied by `unit`."""

    unit: Float[Array, ""]
    score: Float[Array, " p"]
    norm: Float[Array, ""]  # scoreᵀ·information⁻¹·score
    trace: Float[Array, ""]  # of the information, if this pass formed it, and else 0
    length: Float[Array, ""]  # the mean square by which a full step moves the predictor
    weight: Float[Array, ""]  # the mean weight of the rows that it moves
    rows: Float[Array, ""]
    warming_up: Bool[Array, ""]
    settled: Bool[Array, ""]  # near enough to the root to keep the information


@dataclass(frozen=True)
class Equation:
    """An estimating equation. Its fields key the kernels, so they are hashable, and not arrays."""

    name = ""  # of its parameters in θ
    parameters = tuple[str, ...]()  # their labels, unless the data decide those
    is_reported = True  # they are among the estimates, and in the joint covariance
    solved_first = False  # it reads no other parameter, so `start` solves it, in refits too
    gives_weights = ""  # what they are called, if it weights the rows of the other equations
    without_errors = ""  # why it has no place in a joint covariance, if it has none
    accepts_spare_columns = False  # columns of zeros may pad the design, and its basis be absent
    accepts_cells = False  # a row may stand for several equal ones: see `Block.counted`
    reads_order = False  # the order of a cluster's rows matters to it, even under exchangeability

    @property
    def part(self) -> str:
        """The part of the results in which its parameters are reported."""
        return self.name

    def frozen(self) -> Self:
        """With a user's functions held at the values that they read now."""
        return self

    def zeros(self, model: WorkingModel, data: Data) -> Params:
        """Each of its entries in θ, filled with zeros. The data may have replicates first."""
        return {self.name: np.zeros(len(self.parameters))}

    def start(self, point: Point) -> Params:
        """Its entries in θ, where the point has those of the earlier equations."""
        return self.zeros(point.model, point.data)

    def starting_at(self, values: np.ndarray) -> Params:
        """On the host: its entries in θ for these starting values, which may be NaN."""
        return {self.name: values}

    def scores(self, tile: Tile) -> Float[Array, " d"]:
        """Summed over the tile's live rows, with their weights. The root is where all add to 0."""
        raise NotImplementedError

    def linearised(self, point: Point) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The total score, and minus its slope in the equation's own parameters."""

        def total(value: Array) -> tuple[Array, Array]:
            theta, held = point.theta | {self.name: value}, point.theta
            score = point.data.total(lambda b: self.scores(Tile(point.model, b, theta, held)))
            return -score, score

        return jax.jacfwd(total, has_aux=True)(point.theta[self.name])[::-1]

    def step(self, point: Point) -> Point:
        """One scoring step with the other parameters held, as a one-step jackknife takes."""
        score, slope = self.linearised(point)
        change = linalg.solve(slope, score[:, None])[:, 0]
        return point.keeping_rows(**{self.name: point.theta[self.name] + change})

    def update(self, point: Point, sweep: Sweep) -> Update:
        """Its move in each of the solver's sweeps."""
        if self.solved_first:
            return Update(point)
        old, new = point.theta[self.name], self.step(point)
        return Update(new, (((new.theta[self.name] - old) / (1 + abs(old))) ** 2).mean())

    def curvature(self, point: Point) -> Float[Array, " d"]:
        """Roughly the information on each parameter, so that a minimiser can ignore units."""
        return abs(jnp.diag(self.linearised(point)[1]))

    # Optional: weights, adjusted residuals and statuses

    def weigh(self, point: Point) -> Data:
        """The data with its weights in place."""
        return point.data

    def corrected(self, data: Data, scores: Float[Array, "K d"]) -> Float[Array, "K d"]:
        """The other equations' scores, allowing for the estimation of its weights."""
        return scores

    def adjustment(self, point: Point) -> Callable[[Block, RowTerms], RowTerms] | None:
        """How it changes the residuals that later equations read. Their slopes ignore this."""
        return None

    def refusals(self, point: Point, is_refit: bool) -> Cases:
        """What stops a fit before its first sweep."""
        return []

    def diagnose(self, point: Point, progress: Progress) -> Cases:
        """What stops a fit at this sweep."""
        return []

    def verdict(self, point: Point) -> Cases:
        """What is wrong with a fit that has ended, even at a root."""
        return []

    def is_undetermined(self, point: Point) -> Bool[Array, " d"]:
        """The parameters of which the data say nothing, so that they stayed at their start."""
        return jnp.zeros(len(point.theta[self.name]), bool)

    # For a summary

    def heading(self, model: WorkingModel) -> str:
        return self.name

    def is_logged(self, model: WorkingModel) -> bool:
        return False

    def qualifier(self, theta: Params) -> str:
        """What follows the name of the family, or of the working correlation."""
        return ""


class LeadEquation(Equation):
    """The equation in which the solver takes its own steps. Each sweep updates the others there.

    Its parameters are held in the data's working basis.
    """

    def start_and_refuge(self, point: Point) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Its first value, and a safer one toward which the solver retreats if that is invalid."""
        raise NotImplementedError

    def prepared(self, point: Point) -> tuple[Point, Float[Array, ""], Bool[Array, ""]]:
        """The point with the work that its score and slopes share, its unit, and its validity.

        The unit multiplies the score and the information, to free them of a common scale.
        """
        raise NotImplementedError

    def total_score(self, point: Point) -> Float[Array, " p"]:
        raise NotImplementedError

    def information(self, point: Point) -> Float[Array, "p p"]:
        """Positive definite. It measures the score, and gives the step without `inverse_slope`."""
        raise NotImplementedError

    def inverse_slope(self, point: Point) -> Float[Array, "p p"] | None:
        return None

    def conditions(self, point: Point, progress: Progress, tol: Array) -> tuple[Flag, Flag]:
        """What else must hold for a small score to count as settled, and as solved."""
        return True, True

    def step(self, point: Point) -> Point:
        score = self.total_score(point)
        if (inverse := self.inverse_slope(point)) is None:
            root = linalg.regular_inverse_root(self.information(point))
            return point.moved(**{self.name: point.theta[self.name] + (root @ score) @ root})
        return point.moved(**{self.name: point.theta[self.name] + inverse @ score})


class Reading(NamedTuple):
    """One of the columns that a stacked equation reads, under the name `key`."""

    key: str
    text: str  # a column's name, or a formula
    kind: Literal["number", "binary", "design", "coefficients"]  # the last names the parameters


class StackedRows(NamedTuple):
    """What a stacked equation sees of a tile."""

    columns: dict[str, Float[Array, "*m n K"]]
    live: Bool[Array, "n K"]
    weight: Float[Array, "#n K"]  # for sampling and resampling

    @staticmethod
    def of(block: Block, places: int, label: str) -> "StackedRows":
        """For the equation with this label, where each row has so many places."""
        block, columns = block.as_given, block.columns or {}
        return StackedRows(columns.get(label, {}), block.live[::places], block.weights[::places])


@dataclass(frozen=True)
class StackedEquation(Equation):
    """An equation of its own columns, and of any parameters as a fit reports them.

    It is solved apart from the GEE's sweeps, and all its slopes are plain derivatives.
    """

    label: str
    readings: tuple[Reading, ...]
    parameters: tuple[str, ...] = ()
    is_before: bool = False  # it is solved before the GEE, and not after it
    title = ""  # begins a message about it
    if_not_finite = (  # and ends one
        "Look for a division by 0, or the log or root of a value that is not positive, and try "
        "another start."
    )

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"stacked {self.label}"

    @property
    def part(self) -> str:
        return self.label

    def heading(self, model: WorkingModel) -> str:
        return self.label

    def cluster_scores(self, rows: StackedRows, estimates: Params) -> Float[Array, "d K"]:
        """Each cluster's, with its weights."""
        raise NotImplementedError

    def scores(self, tile: Tile) -> Array:
        assert tile.estimates is not None
        rows = StackedRows.of(tile.block, tile.model.family.places, self.label)
        return self.cluster_scores(rows, tile.estimates).sum(1)

    def row_weights(self, rows: StackedRows, estimates: Params) -> Float[Array, "n K"]:
        """If it `gives_weights`: each row's sampling weight in the GEE, and 0 in absent rows."""
        raise NotImplementedError

    def parts_read(self, shapes: Mapping[str, Shape], sizes: Mapping[str, int]) -> set[str]:
        """The other equations whose estimates it reads, given the shapes of a row and of those."""
        return set()

    def faults(self, rows: StackedRows, estimates: Params) -> dict[Fault, Bool[Array, ""]]:
        """What can be wrong with it, even at a root."""
        return {}
