"""The named columns that tables, arrays and draws all become before they are packed."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from geejax.tensors.blocks import Values, library


class Columns(NamedTuple):
    """Data by replicate and row. A column that replicates share has a first axis of 1."""

    y: Float[Values, "#R N"]  # with `trials`, the successes
    x: Float[Values, "#R N p"]
    z: Float[Values, "#R N r"] | None = None  # the scale's design
    mask: Bool[Values, "#R N"] | None = None  # false in the rows that a replicate lacks
    offset: Float[Values, "#R N"] | None = None
    exposure: Float[Values, "#R N"] | None = None
    trials: Float[Values, "#R N"] | None = None
    weights: Float[Values, "#R N"] | None = None
    sampling_weights: Float[Values, "#R N"] | None = None
    dropout: Float[Values, "#R N d"] | None = None  # its design; y is then NaN at missed visits
    dropout_slope: Float[Values, "#R N d"] | None = None  # of that design, in the previous y
    stacked: dict[str, dict[str, Float[Values, "#R N *m"]]] | None = None  # by equation and name

    @np.errstate(all="ignore")
    def outcome(self) -> Float[Values, "#R N"]:
        return self.y if self.trials is None else self.y / self.trials

    @np.errstate(all="ignore")
    def total_offset(self) -> Float[Values, "#R N"] | None:
        if self.exposure is None:
            return self.offset
        logarithm = library(self.exposure).log(self.exposure.astype(float))
        return logarithm if self.offset is None else self.offset + logarithm

    def precision(self) -> Float[Values, "#R N"] | None:
        if self.trials is None or self.weights is None:
            return self.weights if self.trials is None else self.trials
        return 1.0 * self.trials * self.weights

    def shared_design(self) -> list[np.ndarray]:
        """What the means and variances depend on, if replicates share it and it is not traced."""
        design = jax.tree.leaves([self.x, self.total_offset(), self.precision()])
        if library(design) is not np or any(len(column) > 1 for column in design):
            return []
        return [column[0] for column in design]

    def present(self) -> Bool[Values, "#R N"] | None:
        """The mask, less the rows with no weight. None stands for all rows."""
        present = self.mask
        for weight in (self.trials, self.weights, self.sampling_weights):
            if weight is not None and not (isinstance(weight, np.ndarray) and weight.all()):
                present = weight != 0 if present is None else present & (weight != 0)
        return present

    @np.errstate(all="ignore")
    def sampling(self, live: Bool[Values, "#R N"] | None = None) -> Float[Values, "#R N"] | None:
        """The sampling weights, scaled to mean 1 over the `live` rows and 0 in the others."""
        if self.sampling_weights is None:
            return None
        xp, weight = library((self, live)), self.sampling_weights
        weight = weight if live is None else xp.where(live, weight, 0.0)
        weight = xp.where(weight < 0, np.nan, weight)
        return weight * ((weight > 0).sum(1, keepdims=True) / weight.sum(1, keepdims=True))
