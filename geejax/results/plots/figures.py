"""Figures of calibrations and resampling tests, and the style that all figures share."""

import re
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
MARKERS = "os^Dv<>PX"


def canvas(
    size: tuple[float, float], rows: int = 1, columns: int = 1, **options: object
) -> tuple["Figure", np.ndarray]:
    """A figure, and its panels' axes in a flat array."""
    options |= {"figsize": size, "layout": "constrained", "squeeze": False}
    figure, panels = optional("matplotlib.pyplot", "plot").subplots(rows, columns, **options)
    for axes in panels.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels.ravel()


def literal(value: object) -> str:
    """Text with its dollar signs escaped, since they would start matplotlib's mathematics."""
    return str(value).replace("$", r"\$")


def dodge(series: int, count: int, width: float) -> float:
    """The shift that sets one of several series beside the others."""
    return width * (series - (count - 1) / 2) / count


def log_axis(axes: "Axes", name: str) -> None:
    """Make the axis "x" or "y" one of ratios, with plain numbers as its ticks."""
    axes.set(**{f"{name}scale": "log"})
    axis, ticker = getattr(axes, f"{name}axis"), optional("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    wide = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 6 * low else wide)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def calibration(table: pd.DataFrame, alpha: float) -> "Figure":
    """The real size of each test, against the nominal `alpha`."""
    covs, references = list(dict.fromkeys(table["cov"])), list(dict.fromkeys(table["df"]))
    figure, (axes,) = canvas((6, 1.2 + 0.28 * len(covs)))
    for j, reference in enumerate(references):
        rows = table[table["df"] == reference]
        place = rows["cov"].map(covs.index) + dodge(j, len(references), 0.5)
        style = {"fmt": MARKERS[j % len(MARKERS)], "ms": 4, "label": str(reference)}
        axes.errorbar(rows["size"], place, xerr=2 * rows["mc_se"], **style)
    axes.axvline(alpha, **GUIDE)
    axes.set_yticks(range(len(covs)), map(literal, covs))
    name = f"real size of the {alpha:g}-level test, ± 2 Monte Carlo errors"
    axes.set(ylim=(len(covs) - 0.5, -0.5), xlim=(0, None), xlabel=name)
    figure.legend(title="df", frameon=False, loc="outside right upper")
    return figure


def null_distribution(
    values: np.ndarray, observed: float, side: int, title: str, name: str, noun: str
) -> "Figure":
    """A histogram of resampled statistics. Those as extreme as the observed one stand out."""
    values = values[np.isfinite(values)]
    figure, (axes,) = canvas((6.5, 4))
    near = 1e-8 * abs(observed) if np.isfinite(observed) else 0
    extreme = side * (values - observed) >= -near if side else abs(values) >= abs(observed) - near
    ends = (
        np.quantile(values, [0.002, 0.998]) if len(values) > 1000 else values
    )  # tails can be long
    shown = np.append(ends, observed if np.isfinite(observed) else 0)
    bins = np.histogram_bin_edges(shown, int(np.clip(len(values) ** 0.5, 15, 60)))
    parts = [values[rows].clip(bins[0], bins[-1]) for rows in (~extreme, extreme)]
    labels = ["less extreme", "at least as extreme"]
    axes.hist(parts, bins, stacked=True, color=["0.75", "C0"], label=labels)
    axes.axvline(observed, color="C1", label=f"observed: {observed:.3g}")
    axes.set(xlabel=name, ylabel=noun)
    axes.set_title(literal(title), fontsize=10)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def caption(names: Iterable[str], values: Iterable[object]) -> str:
    pairs = zip(names, values, strict=True)
    return literal(", ".join(f"{name} = {value}" for name, value in pairs if str(value)))


def wrapped(caption: str, width: int) -> str:
    """A caption on lines of about this width, broken after its commas."""
    whole = re.sub("(?<!,) ", "\xa0", caption)
    return textwrap.fill(whole, width, break_long_words=False, break_on_hyphens=False).replace(
        "\xa0", " "
    )


def groups(table: pd.DataFrame, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows for each value of these columns, under its caption."""
    parts = table.groupby(names, sort=False, dropna=False) if names else [((), table)]
    return [(caption(names, key), rows) for key, rows in parts]
