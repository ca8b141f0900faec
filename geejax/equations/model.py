"""A model is a tuple of equations, on the means and covariances of a working model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.equation import Equation, LeadEquation
from geejax.equations.working import WorkingModel
from geejax.errors import GeeError
from geejax.tensors.blocks import Data, Params, Values, library

PARTS = ("mean", "scale", "corr")  # every fit reports these, even if they are empty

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
        return {k: v for equation in self.equations for k, v in equation.zeros(self, data).items()}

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

    def flatten(self, theta: Params) -> Float[Values, "*R d"]:
        return library(theta).concatenate([theta[e.name] for e in self.reported], -1)

    def unflatten(self, flat: Float[Array, " d"], like: Params) -> Params:
        names = [equation.name for equation in self.reported]
        parts = lax.split(flat, [len(like[name]) for name in names])
        return like | dict(zip(names, parts, strict=True))

    def estimates(self, basis: Float[Values, "*R p p"], theta: Params) -> Float[Values, "*R d"]:
        """The vector of estimates, with the lead's for the user's own columns."""
        with np.errstate(all="ignore"):
            lead = (basis @ theta[self.lead.name][..., None])[..., 0]
        return self.flatten(theta | {self.lead.name: lead})
