"""A model is a tuple of equations, on the means and covariances of a working model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.equation import Equation, LeadEquation, StackedEquation, StackedRows
from geejax.equations.status import Fault
from geejax.equations.working import Point, WorkingModel
from geejax.errors import GeeError
from geejax.tensors.blocks import Block, Data, GivenWeights, Params, Values, library

PARTS = ("mean", "scale", "corr")  # every fit reports these, even if they are empty
FAULT = "fault"  # in θ: a stacked equation's `Fault`, and its place among the equations
EVEN = 1e-9  # weights that differ by less are the same

Kind = TypeVar("Kind", bound=Equation)


@dataclass(frozen=True)
class Model(WorkingModel):
    """Made by `Options.model_with`. It is one hashable value, which keys the compiled kernels.

    The lead equation is the mean's. All start in order, and a sweep updates the lead last.
    """

    equations: tuple[Equation, ...]
    visits_pairs: bool = False  # whether a fit forms n×n arrays

    def frozen(self, widths: Sequence[int], columns: int) -> "Model":
        """With users' functions held as they are now. The arguments are the structure's."""
        links = (self.link.frozen(), self.scale_link.frozen())
        equations = tuple(equation.frozen() for equation in self.equations)
        structure = self.structure.frozen(widths, columns)
        return Model(self.family.frozen(), *links, structure, equations, self.visits_pairs)

    @property
    def generic(self) -> "Model":
        """Without its family's numbers, so that the settings of a study share their kernels."""
        return replace(self, family=self.family.split()[0])

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((equation for equation in self.equations if isinstance(equation, kind)), None)

    @property
    def lead(self) -> LeadEquation:
        return next(equation for equation in self.equations if isinstance(equation, LeadEquation))

    @property
    def followers(self) -> list[Equation]:
        return [equation for equation in self.equations if equation is not self.lead]

    @property
    def stacked(self) -> list[StackedEquation]:
        return [equation for equation in self.equations if isinstance(equation, StackedEquation)]

    @property
    def before(self) -> list[StackedEquation]:
        """The stacked equations on which the GEE's weights depend."""
        return [equation for equation in self.stacked if equation.is_before]

    @property
    def after(self) -> list[StackedEquation]:
        return [equation for equation in self.stacked if not equation.is_before]

    def without(self, equations: Sequence[Equation]) -> "Model":
        return replace(self, equations=tuple(e for e in self.equations if e not in equations))

    @property
    def swept(self) -> "Model":
        """The GEE alone, whose equations the solver sweeps."""
        return self.without(self.stacked)

    @property
    def reported(self) -> list[Equation]:
        """The equations whose parameters make up the vector of estimates, in its order."""
        return [self.lead, *(equation for equation in self.followers if equation.is_reported)]

    @property
    def weights(self) -> str:
        """The name of any estimated weights, under which the working model does not hold."""
        return " and ".join(filter(None, (equation.gives_weights for equation in self.equations)))

    def require_joint(self) -> None:
        for equation in (equation for equation in self.equations if equation.without_errors):
            raise GeeError(equation.without_errors)

    def zeros(self, data: Data) -> Params:
        zeros = {k: v for equation in self.equations for k, v in equation.zeros(self, data).items()}
        return zeros | ({FAULT: np.zeros(2, np.int32)} if self.stacked else {})

    def guess(self, data: Data, by_part: Mapping[str, np.ndarray]) -> Params:
        """On the host: `Data.guess` for these starting values, of which any may be missing."""
        guess, zeros = Params(), self.zeros(data)
        for equation in (equation for equation in self.reported if not equation.solved_first):
            values, known = zeros[equation.name] + np.nan, by_part.get(equation.part, ())
            values[: len(known)] = known
            guess |= equation.starting_at(values)
        return guess

    def sizes(self, theta: Params) -> dict[str, int]:
        """The number of estimates in each part."""
        return dict.fromkeys(PARTS, 0) | {e.part: theta[e.name].shape[-1] for e in self.reported}

    def n_coefficients(self, theta: Params) -> int:
        """The p of K − p: the size of β, or of the stacked equations if they stand alone."""
        return theta[self.lead.name].shape[-1] or sum(theta[e.name].shape[-1] for e in self.stacked)

    def flatten(self, theta: Params, of: Sequence[Equation] = ()) -> Float[Values, "*R d"]:
        """The parameters `of` some equations, or of all that are reported, as one vector."""
        return library(theta).concatenate([theta[e.name] for e in of or self.reported], -1)

    def unflatten(
        self, flat: Float[Array, " d"], like: Params, of: Sequence[Equation] = ()
    ) -> Params:
        names = [equation.name for equation in of or self.reported]
        parts = lax.split(flat, [len(like[name]) for name in names])
        return like | dict(zip(names, parts, strict=True))

    def estimates(self, basis: Float[Values, "*R p p"], theta: Params) -> Float[Values, "*R d"]:
        """The vector of estimates, with the lead's for the user's own columns."""
        with np.errstate(all="ignore"):
            lead = (basis @ theta[self.lead.name][..., None])[..., 0]
        return self.flatten(theta | {self.lead.name: lead})

    def by_part(self, basis: Float[Array, "p p"], theta: Params) -> Params:
        """Those estimates that θ already has, as a fit reports them."""
        parts = {e.part: theta[e.name] for e in self.reported if e.name in theta}
        if (lead := self.lead.part) not in parts:
            return parts
        return dict.fromkeys(PARTS, jnp.zeros(0)) | parts | {lead: basis @ parts[lead]}

    def rows_of(self, block: Block, equation: StackedEquation) -> StackedRows:
        return StackedRows.of(block, self.family.places, equation.label)

    def faults_of(self, block: Block, equation: StackedEquation, estimates: Params) -> dict:
        """For each `Fault` that an equation can have at its root, 1 if it has it in this tile."""
        faults = equation.faults(rows := self.rows_of(block, equation), estimates)
        if equation.gives_weights:
            weight = equation.row_weights(rows, estimates)
            faults[Fault.BAD_WEIGHT] = ~(jnp.isfinite(weight) & (weight >= 0)).all()
            uneven = rows.live & (weight < weight.max(0, keepdims=True) * (1 - EVEN))
            faults[Fault.UNEVEN_WEIGHT] = uneven.any() & self.structure.correlated
        return {fault: found.astype(float) for fault, found in faults.items()}

    def reweighed(self, block: Block, estimates: Params) -> Block:
        """A block that has the stacked equations' weights, with those at other estimates."""
        if (given := block.given_weights) is None:
            return block
        givers = (equation for equation in self.before if equation.gives_weights)
        weight = math.prod(e.row_weights(self.rows_of(block, e), estimates) for e in givers)
        if self.structure.correlated:
            weight = jnp.max(weight, 0, keepdims=True)
        else:
            weight = jnp.repeat(weight, self.family.places, 0)
        return block._replace(weight=given.weight * given.unit * weight)

    def weighed_by_stacked(self, data: Data, theta: Params) -> Data:
        """The data with the weights of the stacked equations, scaled to keep the mean weight."""
        if not self.before:
            return data
        estimates = self.by_part(data.basis, theta)
        data = data._replace(blocks=tuple(block.as_given for block in data.blocks))

        def at(unit: Array) -> Data:
            def weighed(block: Block) -> Block:
                given = GivenWeights(block.weights, unit.reshape(1, 1))
                return self.reweighed(block._replace(given_weights=given), estimates)

            return data._replace(blocks=data.map(weighed))

        return at(data.n_rows / at(jnp.ones(())).n_rows)

    def weighed(self, data: Data, theta: Params) -> Data:
        """The data with all estimated weights in place."""
        for equation in self.equations:
            data = equation.weigh(Point(self, data, theta))
        return self.weighed_by_stacked(data, theta)
