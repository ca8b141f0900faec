"""Figures of a fit's margins: means, contrasts and curves, and the probabilities of levels."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError, several, unknown
from geejax.results.margins.methods import Standardisation
from geejax.results.margins.population import At, by_name
from geejax.results.plots.figures import GUIDE, MARKERS, canvas, caption, dodge, literal, log_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MARKED = 12  # points on a line, above which it gets a band in the place of bars


def _table(
    method: Callable[..., pd.DataFrame], first: object, options: Mapping[str, Any]
) -> pd.DataFrame:
    known = list(inspect.signature(method).parameters)[1:]
    for name in (name for name in options if name not in known):
        raise unknown("option", name, known)
    return method(first, **options)


def _labels(table: pd.DataFrame, *but: str) -> list[str]:
    return [name for name in table.columns[: table.columns.get_loc("estimate")] if name not in but]


def _interval(options: Mapping[str, Any]) -> str:
    simultaneous = "simultaneous " * (options.get("adjust") == "max-t")
    return f"{simultaneous}{100 * options.get('level', 0.95):g}% interval"


def _lines(table: pd.DataFrame, x: str, joined: bool = True) -> tuple["Figure", "Axes"]:
    """The estimates against one label, with a line for each combination of the others."""
    figure, (axes,) = canvas((6.5, 4))
    points, others = table[x].drop_duplicates().tolist(), _labels(table, x)
    is_numeric = joined and table[x].dtype.kind in "iuf"
    place = table[x] if is_numeric else table[x].map(points.index).astype(float)
    lines = list(table.groupby(others, sort=False, observed=True)) if others else [((), table)]
    gap = np.diff(np.unique(place)).min() if points[1:] else 1
    for j, (values, rows) in enumerate(lines):
        rows = rows.loc[place[rows.index].sort_values().index]
        at, colour, style = place[rows.index], f"C{j}", "-"
        if is_numeric and len(points) > _MOST_MARKED:
            axes.fill_between(
                at, rows["conf_low"], rows["conf_high"], color=colour, alpha=0.2, lw=0
            )
        else:
            at, style = (
                at + dodge(j, len(lines), 0.3 * gap),
                MARKERS[j % len(MARKERS)] + "-" * joined,
            )
            axes.vlines(at, rows["conf_low"], rows["conf_high"], color=colour)
        axes.plot(at, rows["estimate"], style, color=colour, label=caption(others, values))
    if not is_numeric:
        is_crowded = len(points) * max(len(str(point)) for point in points) > 40
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(range(len(points)), map(literal, points), **slanted)
        axes.set_xlim(-0.5, len(points) - 0.5)
    elif len(points) <= _MOST_MARKED:
        axes.set_xticks(points)
    axes.set_xlabel(literal(x))
    if others:
        figure.legend(frameon=False, loc="outside right upper")
    return figure, axes


def probabilities(fit: Standardisation, *, at: At = None, **options: Any) -> "Figure":
    if not fit._sample.family.levels:
        raise GeeError("Probabilities by level are for ordinal and nominal fits.")
    table = _table(fit.marginal_means, at, options)
    figure, axes = _lines(table, _labels(table)[-1], joined=False)
    axes.set(xlabel="level", ylabel=f"probability and {_interval(options)}", ylim=(0, None))
    return figure


def means(
    fit: Standardisation, *, x: str | None = None, by: At = None, at: At = None, **options: Any
) -> "Figure":
    if not isinstance(x, str):
        raise GeeError('A plot of means needs its variable, as in x="visit", by="arm".')
    population = fit._margins(None, None, 0.95).population
    points = None if population.levels(x) else population.points(x)
    table = _table(fit.marginal_means, {x: points, **by_name(by), **by_name(at)}, options)
    figure, axes = _lines(table, x)
    what = "probability" if fit._sample.family.levels else f"mean of {fit._sample.outcome.name}"
    axes.set_ylabel(literal(f"{what}\nand {_interval(options)}"))
    return figure


def curve(
    fit: Standardisation, *, variable: str | None = None, x: str | None = None, **options: Any
) -> "Figure":
    if not isinstance(name := variable or x, str):
        raise GeeError('A plot of a curve needs its variable, as in x="age".')
    figure, axes = _lines(_table(fit.curve, name, options), name)
    is_ratio, what = bool(options.get("exponentiate")), "linear predictor"
    what = f"exp({what})" if is_ratio else what
    if (reference := options.get("reference")) is not None:
        what = f"{'ratio to' if is_ratio else 'difference from'} {name} = {reference}"
        axes.axhline(float(is_ratio), **GUIDE)
    axes.set_ylabel(literal(f"{what}\nand {_interval(options)}"))
    if is_ratio:
        log_axis(axes, "y")
    return figure


def contrast(
    fit: Standardisation,
    *,
    variable: str | Sequence[str] | None = None,
    x: str | None = None,
    **options: Any,
) -> "Figure":
    """A forest plot."""
    if not (name := variable or x):
        raise GeeError('A plot of contrasts needs its variable, as in variable="arm".')
    table = _table(fit.contrast, name, options)
    others, kind = _labels(table, "term", "contrast"), options.get("kind", "difference")
    labels = [caption(others, row) for row in table[others].astype(object).to_numpy()]
    title = literal(" by ".join(several(name)))
    if table["contrast"].nunique() == 1 and others:
        title += literal(f": {table['contrast'].iloc[0]}")
    else:
        pairs = zip(map(literal, table["contrast"]), labels, strict=True)
        labels = ["; ".join(filter(None, pair)) for pair in pairs]
    figure, (axes,) = canvas((7, 1.3 + 0.35 * len(table)))
    place, ends = range(len(table)), table[["estimate", "conf_low", "conf_high"]].to_numpy()
    axes.hlines(place, table["conf_low"], table["conf_high"], color="C0")
    axes.plot(table["estimate"], place, "s", color="C0")
    axes.axvline(float(kind != "difference"), **GUIDE)
    axes.set_yticks(place, labels)
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"{kind} and {_interval(options)}", title=title)
    if kind != "difference":
        log_axis(axes, "x")
    numbers = axes.secondary_yaxis("right")
    width = np.nan_to_num(np.ptp(ends, axis=1), nan=1).min().clip(1e-9, 100)
    digits = max(1 - int(np.floor(np.log10(width))), 2 * (kind != "difference"))
    numbers.set_yticks(
        place, ["{1:.{0}f} ({2:.{0}f} to {3:.{0}f})".format(digits, *r) for r in ends]
    )
    numbers.tick_params(length=0)
    numbers.spines["right"].set_visible(False)
    return figure
