"""The caller's table, kept for columns that a fit did not use, such as strata and subgroups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from geejax.data.frames import Table
from geejax.errors import GeeError


@dataclass(frozen=True)
class Source:
    """A pickle leaves the table's columns out: they may be large, or confidential."""

    table: Table
    groups: Sequence[pd.Series]

    def __reduce__(self) -> tuple[type, tuple[Table, Sequence[pd.Series]]]:
        index = pd.RangeIndex(len(self.table)) if self.table.index is None else self.table.index
        return Source, (Table(pd.DataFrame(index=index)), self.groups)

    def __deepcopy__(self, _: object) -> "Source":
        return self

    def column(self, option: str, value: object) -> pd.Series:
        """For all of the table's rows: the column that an option names, or the values it gives."""
        if isinstance(value, str) and not self.table.names:
            raise GeeError(
                f"A pickled fit keeps only the columns of its model, which {value!r} is not among. "
                f"Pass the values, as in {option}=data[{value!r}]."
            )
        return self.table.option(option, value)

    def clusters(self, labels: pd.Index) -> Int[np.ndarray, " rows"]:
        """Each row's place among the clusters with these labels, or −1."""
        ids = pd.MultiIndex.from_arrays(self.groups) if self.groups[1:] else self.groups[0]
        return labels.get_indexer(ids)
