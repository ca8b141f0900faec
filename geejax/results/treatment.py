"""A trial's treatment: its one value in each cluster, or in each cell of a cluster and a period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from geejax.errors import GeeError
from geejax.packing.sample import Sample

UNKNOWN = -1


def by_cell(
    codes: Int[np.ndarray, " N"], cell: Int[np.ndarray, " N"], count: int
) -> tuple[Int[np.ndarray, " count"], int | None]:
    """Each cell's code or `UNKNOWN`, and the first cell whose rows disagree, if any do."""
    table = np.full(count, UNKNOWN)
    table[cell] = codes
    clashes = cell[table[cell] != codes]
    return table, int(clashes.min()) if len(clashes) else None


@dataclass(frozen=True)
class Treatment:
    """Without a period, each cluster is one cell."""

    name: str
    values: pd.Series  # the distinct ones, sorted
    periods: pd.Index
    codes: Int[np.ndarray, "K T"]  # each cell's place among the values, or UNKNOWN
    cell: pd.Series  # of each of the fit's rows, counting along a cluster's periods

    @staticmethod
    def of(sample: Sample, variable: str, period: object) -> "Treatment":
        if not isinstance(variable, str):
            raise GeeError(f"The treatment is the name of one column, not {variable!r}.")
        used, clusters = sample.frame.index, sample.schedule.labels
        column = sample.column("the treatment", variable).loc[used]
        times = pd.Series(0, used) if period is None else sample.column("period", period).loc[used]
        for role, values in {"treatment": column, "period": times}.items():
            if values.hasnans:
                raise GeeError(
                    f"The {role} {values.name!r} is missing in row {values.isna().idxmax()}."
                )
        codes, (time, periods) = pd.factorize(column, sort=True)[0], pd.factorize(times, sort=True)
        cell = sample.cluster * len(periods) + time
        table, clash = by_cell(codes, cell, len(clusters) * len(periods))
        if clash is not None:
            cluster, time = divmod(clash, len(periods))
            where, cure = f" in period {periods[time]}", ""
            if period is None:
                where, cure = "", " If it changes over time, as in a stepped wedge, pass period=."
            raise GeeError(
                f"{variable!r} varies within cluster {clusters[cluster]}{where}, but it must have "
                f"been given to whole clusters.{cure}"
            )
        values = column.iloc[np.unique(codes, return_index=True)[1]]
        grid = table.reshape(len(clusters), -1)
        return Treatment(variable, values, pd.Index(periods), grid, pd.Series(cell, used))

    def with_planned(self, sample: Sample, period: object) -> "Treatment":
        """With the treatment of cells whose rows the fit dropped, as for a missing outcome."""
        source = sample.source
        if (self.codes != UNKNOWN).all() or self.name not in source.table.names:
            return self
        cluster = source.clusters(sample.schedule.labels)
        time = self.periods.get_indexer(source.column("period", period))
        code = pd.Index(self.values.tolist()).get_indexer(source.column("the treatment", self.name))
        known = (np.array([cluster, time, code]) >= 0).all(0)
        planned = np.full(self.codes.shape, UNKNOWN)
        planned[cluster[known], time[known]] = code[known]
        codes = np.where(self.codes == UNKNOWN, planned, self.codes)
        return Treatment(self.name, self.values, self.periods, codes, self.cell)

    def column(self, codes: Int[np.ndarray, "K T"]) -> pd.Series:
        """The variable in the fit's rows, if the cells had these codes."""
        return self.values.iloc[codes.ravel()[self.cell]].set_axis(self.cell.index)
