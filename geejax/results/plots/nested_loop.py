"""The nested-loop plot of Rücker and Schwarzer (2014): all of a study's settings along one axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError
from geejax.results.plots.figures import GUIDE, canvas, groups, literal
from geejax.results.study_table import OF_METHODS, varying, without_idle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_LABELS = 24  # runs of a factor, up to which each shows its value


def _steps(axes: "Axes", values: np.ndarray, **style: Any) -> None:
    """A level stretch for each setting. One that is missing leaves a gap."""
    axes.plot(np.arange(2 * len(values) + 1)[1:] // 2, np.repeat(values, 2), **style)


def _factors(axes: "Axes", settings: pd.DataFrame) -> None:
    """Below the panels: the value of each factor in each setting, as a staircase."""
    names = []
    for row, name in enumerate(settings):
        codes, levels = pd.factorize(settings[name], use_na_sentinel=False)
        height = 0.45 * codes / max(len(levels) - 1, 1) - row
        _steps(axes, height, color="0.3", linewidth=0.8)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        shown = starts if len(starts) <= _MOST_LABELS else starts[:0]
        for start in shown:
            axes.text(start + 0.05, height[start] + 0.04, literal(levels[codes[start]]), fontsize=7)
        names.append(literal(name + ("" if len(shown) else f": {', '.join(map(str, levels))}")))
    axes.set_yticks(0.25 - np.arange(len(names)), names, fontsize=8)
    axes.set(xticks=[], ylim=(0.8 - len(names), 0.9), xlim=(0, len(settings)))
    axes.spines[:].set_visible(False)
    axes.tick_params(left=False)


def draw(table: pd.DataFrame, lines: Sequence[str], references: dict[str, float]) -> "Figure":
    """A panel for each metric and target, and a line for each method."""
    table, methods = without_idle(table), list(dict.fromkeys([*OF_METHODS, *lines]))
    factors = [name for name in varying(table) if name not in (*methods, "target", "metric")]
    if not factors:
        raise GeeError("A nested-loop plot needs several settings, but this table has one.")
    codes = np.array([pd.factorize(table[name], use_na_sentinel=False)[0] for name in factors])
    _, firsts, place = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    table, panels = table.assign(_place=place.ravel()), ["metric", *varying(table, ["target"])]
    if (count := table.groupby(panels).ngroups) > _MOST_PANELS:
        raise GeeError(f"That would make {count} panels. Select some rows of the table first.")
    heights = [*[2.0] * count, 0.3 + 0.42 * len(factors)]
    figure, grid = canvas((9, sum(heights)), count + 1, sharex=True, height_ratios=heights)
    styles: dict[str, int] = {}
    for axes, ((metric, *target), rows) in zip(
        grid, table.groupby(panels, sort=False), strict=False
    ):
        for label, line in groups(rows, varying(table, methods)):
            new, j = label not in styles, styles.setdefault(label, len(styles))
            values = np.full(len(firsts), np.nan)
            values[line["_place"]] = line["value"]
            dashes = ("-", "--", "-.", ":")[j % 4]  # so that lines which coincide all show
            _steps(axes, values, color=f"C{j}", linestyle=dashes, linewidth=1.2, label=label * new)
        if metric in references:
            axes.axhline(references[metric], **GUIDE)
        axes.set_ylabel(literal("\n".join([metric, *target])), fontsize=9)
        axes.tick_params(bottom=False)
    _factors(grid[-1], table[factors].iloc[firsts])
    if any(styles):
        figure.legend(frameon=False, loc="outside upper center", fontsize=9, ncols=2)
    return figure
