"""Association by odds ratios, as users name it: between categories, and between binary rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geejax import limits
from geejax.data.binding import Binding, WorkingCorrelation
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, between, choose
from geejax.model.dense_structures import PairRegression
from geejax.model.odds_ratios import LocalOdds, OddsRatios
from geejax.model.spec import Model
from geejax.model.structure import Classes

KINDS = {  # whether the scores are estimated, and whether the tables share them
    "uniform": (False, True),
    "category": (False, False),
    "time": (True, True),
    "rc": (True, False),
}


@dataclass(frozen=True)
class LocalOddsRatios(WorkingCorrelation):
    name: str = "local-odds(uniform)"
    scored: bool = False
    pooled: bool = True
    add: float = 0.0

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        """The names are those of the sets of parameters, until the levels are known."""
        times = schedule.pooled_times(self.name)
        if times * (times - 1) // 2 > limits.CORRELATION_PARAMETERS:
            raise GeeError(
                f"{self.name} makes a table for each pair of times, and {times:,} times give more "
                f"than the limit of {limits.CORRELATION_PARAMETERS:,}. Round the times, or use "
                'corr="independence", whose sandwich is valid too.'
            )
        seen = np.zeros((len(schedule.labels), times))
        seen[schedule.cluster, schedule.visit] = 1
        pairs = tuple((int(j), int(k)) for j, k in np.argwhere(np.triu(seen.T @ seen, 1)))
        labels = schedule.visit_labels()
        names = [""] if self.pooled else [f"({labels[j]}, {labels[k]})" for j, k in pairs]
        structure = LocalOdds(
            n_visits=times, visit_pairs=pairs, scored=self.scored, pooled=self.pooled, add=self.add
        )
        return Binding(structure, names, by_visit=True)


def local_odds(kind: str = "uniform", *, add: float = 0.0) -> WorkingCorrelation:
    """The association of an ordinal or nominal outcome, as local odds ratios.

    "uniform" has one log odds ratio, and "category" one for each pair of times. "time" has a
    score for each level, and "rc" has such scores for each pair of times. If a table has an
    empty cell, `add` is added to every cell of all tables.
    """
    scored, pooled = choose("kind of local odds", kind, KINDS)
    added = 0.0 if add == 0 else between("add", add)
    return LocalOddsRatios(f"local-odds({kind})", scored, pooled, added)


def _check_size(model: Model, schedule: Schedule, name: str, numbers: int) -> None:
    limits.check_numbers(
        (schedule.sizes.astype(float) ** 2).sum() * numbers,
        f"The odds ratios of {name}, in clusters with up to {schedule.sizes.max():,} rows,",
        'Use corr="independence"' + (", or correlations." if model.odds_ratios else "."),
    )


def for_model(model: Model, binding: Binding, schedule: Schedule, name: str) -> Binding:
    """The binding as this model's outcome and association read it."""
    structure = binding.structure
    if isinstance(structure, LocalOdds):
        levels = model.categories.levels
        _check_size(model, schedule, name, len(levels) ** 2)
        stems = [f"score[{level}]" for level in levels[:-1]] if structure.scored else ["lambda"]
        names = [stem + group for group in binding.names for stem in stems]
        structure = replace(structure, size=len(names), n_levels=len(levels))
        return replace(binding, structure=structure, names=names)
    if not (model.odds_ratios and structure.correlated):
        return binding
    if not isinstance(structure, Classes | PairRegression):
        raise GeeError(
            f'With association="odds-ratio", corr is a linear model for log odds ratios, which '
            f"{name} is not. Use exchangeable, toeplitz, unstructured, geejax.nested or "
            "geejax.pairs."
        )
    if not structure.size:
        return binding
    _check_size(model, schedule, name, structure.size)
    return replace(binding, structure=OddsRatios(structure.size, pattern=structure))
