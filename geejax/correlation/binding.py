"""What a working correlation is to users, and what it becomes once the data are known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geejax import limits
from geejax.correlation.structure import Structure
from geejax.data.schedule import Schedule
from geejax.errors import GeeError


@dataclass(frozen=True)
class Binding:
    """A structure, and what it reads of each sorted row or pair."""

    structure: Structure
    names: Sequence[str] = ()  # of the parameters
    time: np.ndarray | None = None
    labels: np.ndarray | None = None  # (columns, rows)
    pairs: np.ndarray | None = None  # (pairs, q), in the order of `Schedule.pairs`
    counts: np.ndarray | None = None  # the pairs that each moment estimate rests on
    time_unit: str = ""
    by_visit: bool = False  # the structure reads each row's rank among the distinct times


class WorkingCorrelation:
    """A value of the `corr` option. `bind` finds its structure for a table's rows."""

    name = "custom"
    reads_every_column = False  # true if `reads` cannot tell which are needed

    def reads(self) -> Sequence[str]:
        """The columns in which a missing value drops a row."""
        return ()

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        raise NotImplementedError

    def bind_totals(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        """The structure of the people, when each row totals several."""
        raise GeeError(
            f"A {self.name} correlation tells people apart, which their totals cannot. With "
            'aggregated=True use "exchangeable", geejax.nested or geejax.decay.'
        )


def check_pairs(schedule: Schedule, name: str, columns: int = 1) -> None:
    limits.check_numbers(
        (schedule.sizes.astype(float) ** 2).sum() * columns,
        f"The {name} correlation of clusters with up to {schedule.sizes.max():,} rows",
        "Use exchangeable, ar1 or geejax.nested, which form no n×n matrix.",
    )


def check_parameters(count: int, what: str) -> None:
    if count > limits.CORRELATION_PARAMETERS:
        raise GeeError(
            f"{what} would need {count:,} correlation parameters, above the limit of "
            f"{limits.CORRELATION_PARAMETERS:,}. Use ar1, exchangeable or geejax.m_dependent(m)."
        )
