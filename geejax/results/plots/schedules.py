"""The diagram of a design's schedule."""

from typing import TYPE_CHECKING

import numpy as np

from geejax.errors import GeeError, optional
from geejax.results.plots.figures import canvas
from geejax.simulation.design.grid import Design, settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_TICKS = 24


def _colour(arm: float, arms: np.ndarray) -> tuple[float, ...]:
    shade = 0.15 + 0.65 * (arm - arms[0]) / (arms[-1] - arms[0])
    return optional("matplotlib", "plot").colormaps["Blues"](shade)


def _label(sequence: int, counts: np.ndarray) -> str:
    """A sequence's tick label. `counts` has its number of clusters in each setting."""
    low, high = counts.min(), counts.max()
    number = str(low) if low == high else f"{low} to {high}"
    return f"{sequence} ({number} cluster{'s' * bool(high != 1)})"


def _draw(axes: "Axes", sequences: np.ndarray, clusters: list[int], arms: np.ndarray) -> None:
    count, periods = sequences.shape
    colours = np.ones((count, periods, 4))
    for arm in np.unique(sequences[~np.isnan(sequences)]):
        colours[sequences == arm] = _colour(arm, arms)
    gap = min(2, 40 / max(count, periods))
    axes.pcolormesh(range(periods), range(count), colours, edgecolors="white", linewidth=gap)
    shown = range(0, count, -(-count // _MOST_TICKS))
    axes.set_yticks(shown, [_label(s, (np.array(clusters) - s - 1) // count + 1) for s in shown])
    axes.set_xticks(range(0, periods, -(-periods // _MOST_TICKS)))
    axes.set(xlabel="period", xlim=(-0.5, periods - 0.5))
    axes.set(ylabel="sequence", ylim=(count - 0.5, -0.5))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def plot_schedule(design: Design) -> "Figure":
    """A row for each sequence and a column for each period, shaded by `arm`.

    A grid has a panel for each of its schedules. A period that is not measured is blank.
    """
    if not isinstance(design, Design):
        raise GeeError("plot_schedule takes a geejax.Design.")
    panels: dict[tuple[int, bytes], tuple[np.ndarray, list[int]]] = {}
    for setting in settings(design):
        layout = setting.roster.sequences
        panels.setdefault((len(layout), layout.tobytes()), (layout, []))[1].append(setting.shape[1])
    if len(panels) > _MOST_PANELS:
        raise GeeError(f"That would make {len(panels)} panels. Plot a design with fewer schedules.")
    arms = np.unique(np.concatenate([layout[~np.isnan(layout)] for layout, _ in panels.values()]))
    heights = [0.8 + 0.35 * min(len(layout), _MOST_TICKS) for layout, _ in panels.values()]
    figure, grid = canvas((7, sum(heights)), len(panels), height_ratios=heights)
    for axes, (sequences, clusters) in zip(grid, panels.values(), strict=True):
        _draw(axes, sequences, clusters, arms)
    names = {0: "control (arm = 0)", 1: "treated (arm = 1)"}
    patch = optional("matplotlib.patches", "plot").Patch
    shown = arms[:: -(-len(arms) // 8)]
    keys = [patch(color=_colour(a, arms), label=names.get(a, f"arm = {a:g}")) for a in shown]
    figure.legend(handles=keys, frameon=False, loc="outside right upper")
    return figure
