"""The block exchangeable correlation of a cohort: within a period, within a person, and neither."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.correlation.binding import Binding, WorkingCorrelation
from geejax.correlation.periods import Cohort
from geejax.correlation.structure import Classes, Residuals
from geejax.correlation.subgroups import ByPeriod, Subgroups, ordered_codes
from geejax.data.schedule import Schedule
from geejax.errors import GeeError
from geejax.families.links import IDENTITY
from geejax.tensors.blocks import Layout


@dataclass(frozen=True)
class BlockExchangeable(Cohort, Classes):
    """α₀ in one period, α₁ between other people in other periods, and α₂ within a person."""

    size: int = 3

    def between(self, alpha: Array, lag: Array) -> Array:
        rho = self.link.inverse(alpha)
        return jnp.where(lag == 0, rho[0], rho[1])

    def within(self, alpha: Array, lag: Array) -> Array:
        rho = self.link.inverse(alpha)
        return jnp.where(lag == 0, 1 - rho[0], rho[2] - rho[1])

    def moments(self, residuals: Residuals, layout: Layout) -> tuple[Array, Array]:
        zero, unlinked = jnp.zeros(self.size), replace(self, link=IDENTITY)
        sums, counts = unlinked.by_pair(zero, zero, residuals, layout)
        return sums, jnp.diag(counts)


@dataclass(frozen=True)
class _BlockExchangeable(ByPeriod):
    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        cells = self._cells(schedule, ordered_codes(frame[self.period], schedule))
        people, visit = self._people(schedule, frame, cells)
        others = Subgroups.by_cluster(schedule).pairs - cells.pairs - people.pairs
        counts = np.array([cells.pairs, others, people.pairs])
        names = [f"same {self.period}", "same cluster", f"same {self.person}"]
        if not counts.all():
            causes = (
                f"No {self.period} of a cluster has two people",
                "No cluster has two people in different periods",
                f"No {self.person} is seen in two periods",
            )
            level = self.period if cells.pairs else self.person
            raise GeeError(
                f"{causes[counts.argmin()]}, so that correlation of block_exchangeable cannot be "
                f'estimated. Use geejax.nested("{level}").'
            )
        structure = BlockExchangeable(
            n_cells=cells.padded_width, n_persons=people.padded_width, n_visits=int(visit.max()) + 1
        )
        labels = cells.labels(schedule, people.rank, visit)
        return Binding(structure, names, cells.rank.astype(float), labels, counts=counts)


def block_exchangeable(period: str, person: str) -> WorkingCorrelation:
    """A cohort's three correlations: same period; other period and person; same person.

    A person's label matters only within a cluster. People may join, leave and miss periods.
    """
    return _BlockExchangeable.of("block_exchangeable", period, person)
