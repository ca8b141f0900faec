"""The zip plot of Morris, White and Crowther (2019): all intervals, ranked by their miss."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geejax.errors import GeeError
from geejax.results.plots.figures import GUIDE, canvas, groups, wrapped
from geejax.results.study_table import varying

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LINES = 24, 2000
_NEEDED = ("conf_low", "conf_high", "truth")


def _intervals(replicates: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A row for each interval whose truth is known, and the columns that make panels of them."""
    if "replicate" not in replicates or not set(_NEEDED) <= set(replicates.get("metric", ())):
        raise GeeError(
            "A zip plot needs study.replicates(intervals=True), for a target with a true value."
        )
    keys = list(replicates.columns[: replicates.columns.get_loc("metric")])
    low, high, truth = (
        replicates.loc[replicates["metric"] == name, [*keys, "value"]].rename(
            columns={"value": name}
        )
        for name in _NEEDED
    )
    table = low.merge(high).merge(truth.drop(columns=["cov", "df"])).dropna(subset=list(_NEEDED))
    return table, varying(table, [name for name in keys if name != "replicate"])


def draw(replicates: pd.DataFrame, nominal: float | None) -> "Figure":
    table, names = _intervals(replicates)
    if (count := len(panels := groups(table, names))) > _MOST_PANELS:
        raise GeeError(f"That would make {count} panels. Select some rows of the table first.")
    across = min(count, 3 if count % 3 == 0 else 4)
    down = -(-count // across)
    figure, grid = canvas((0.8 + 2.7 * across, 0.6 + 2.8 * down), down, across, sharey=True)
    first_of: dict[str, Axes] = {}
    for axes, (title, rows) in zip(grid, panels, strict=False):
        low, high, truth = rows[list(_NEEDED)].to_numpy().T
        miss = abs(low + high - 2 * truth) / np.maximum(high - low, 1e-300)
        shown = np.argsort(miss)[:: -(-len(miss) // _MOST_LINES)]
        centile, covers = 100 * (np.arange(len(shown)) + 0.5) / len(shown), miss[shown] <= 1
        axes.hlines(centile, low[shown], high[shown], np.where(covers, "C0", "C1"), linewidth=0.7)
        axes.axvline(truth[0], color="black", linewidth=0.8)
        if nominal is not None:
            axes.axhline(100 * (1 - nominal), **GUIDE | {"zorder": 3, "color": "0.2"})
        if (first := first_of.setdefault(rows["target"].iloc[0], axes)) is not axes:
            axes.sharex(first)
        title = wrapped(title, 36)
        axes.set_title(f"{title}\n{np.mean(miss <= 1):.1%} cover".strip(), fontsize=9)
    for axes in first_of.values():
        axes.autoscale(axis="x")
    for axes in grid[count:]:
        axes.set_visible(False)
    figure.supxlabel("interval, and the true value", fontsize=10)
    figure.supylabel("centile of |estimate − truth| ÷ half-width", fontsize=10)
    return figure
