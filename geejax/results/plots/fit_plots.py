"""Figures of one fit. Each function returns its figure."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import choose, no_extra
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.results import notes, tables
from geejax.results.inspection import Inspection
from geejax.results.margins.methods import Standardisation
from geejax.results.plots import margin_plots
from geejax.results.plots.figures import GUIDE, MARKERS, canvas, dodge, literal, log_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELLED = 7  # times, up to which a matrix shows its numbers


def _coefficients(
    fit: Inspection,
    *,
    cov: Cov | Sequence[Cov] | None = None,
    df: Df | None = None,
    level: float = 0.95,
    exponentiate: bool = False,
) -> "Figure":
    covs: list[Any] = list(cov) if isinstance(cov, list | tuple) else [cov]
    names = fit._report.names
    intercepts = names.terms.get("Intercept", ())
    terms = [term for j, term in enumerate(names.mean) if j not in intercepts] or list(names.mean)
    figure, (axes,) = canvas((6, 1.2 + len(terms) * (0.25 + 0.12 * len(covs))))
    for j, choice in enumerate(covs):
        estimator = notes.checked(fit._report, fit._sample, choice)
        table = tables.tidy(fit._report, estimator, df, "mean", level, exponentiate)
        table = table.set_index("term").loc[terms]
        place, label = np.arange(len(terms)) + dodge(j, len(covs), 0.6), literal(estimator.name)
        axes.hlines(place, table["conf_low"], table["conf_high"], color=f"C{j}")
        axes.plot(table["estimate"], place, MARKERS[j % len(MARKERS)], color=f"C{j}", label=label)
    axes.axvline(float(exponentiate), **GUIDE)
    axes.set_yticks(range(len(terms)), map(literal, terms))
    name = f"{'exp(estimate)' if exponentiate else 'estimate'} and {100 * level:g}% interval"
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel=name)
    if exponentiate:
        log_axis(axes, "x")
    figure.legend(title="cov", frameon=False, loc="outside right upper")
    return figure


def _correlation(fit: Inspection, *, cluster: Hashable = None) -> "Figure":
    working, empirical = fit.working_correlation(cluster), fit.empirical_correlation()
    figure, panels = canvas((8.5, 3.8), columns=2)
    matrices = {"Working correlation": working, "Correlation of the residuals": empirical}
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        ticks = range(0, len(matrix), -(-len(matrix) // 12))
        labels = [literal(matrix.index[j]) for j in ticks]
        axes.set_xticks(ticks, labels, rotation=45 * (max(map(len, labels)) > 3))
        axes.set_yticks(ticks, labels)
        axes.set(title=title, xlabel="time")
        if len(matrix) <= _MOST_LABELLED:
            for (j, k), value in np.ndenumerate(matrix.to_numpy()):
                text = "" if np.isnan(value) else f"{value:.2f}"
                colour = "white" if abs(value) > 0.6 else "black"
                axes.text(k, j, text, ha="center", va="center", color=colour)
    figure.colorbar(image, ax=panels, shrink=0.8)
    return figure


def _influence(fit: Inspection, *, by: str = "cluster", label: int = 3) -> "Figure":
    table = fit.diagnostics(by)
    figure, (axes,) = canvas((5.5, 4))
    axes.scatter(table["leverage"], table["cooks_distance"], s=22, alpha=0.7)
    for name, row in table.nlargest(label, "cooks_distance").iterrows():
        place = (row["leverage"], row["cooks_distance"])
        axes.annotate(literal(name), place, xytext=(4, 3), textcoords="offset points")
    axes.axvline(table["leverage"].mean(), **GUIDE)
    axes.margins(0.1)
    name = f"leverage of the {by} (dashed: the mean)"
    axes.set(xlabel=name, ylabel="Cook's distance", ylim=(0, None))
    return figure


def _residuals(fit: Inspection, *, residuals: str = "standardized") -> "Figure":
    table = pd.DataFrame({"x": np.ravel(fit.fitted), "y": np.ravel(fit.residuals(residuals))})
    table = table.dropna()
    figure, (axes,) = canvas((5.5, 4))
    shown = table.sample(min(len(table), 20_000), random_state=0)
    axes.scatter(shown["x"], shown["y"], s=10, alpha=0.35, linewidths=0)
    bins = table.groupby(table["x"].rank(method="min") * 10 // (len(table) + 1)).mean()
    axes.plot(bins["x"], bins["y"], "o-", color="C1", label="mean by decile of the fit")
    axes.axhline(0, **GUIDE)
    axes.set(xlabel="fitted mean", ylabel=f"{residuals} residual")
    axes.legend(frameon=False)
    return figure


_PLOTS: dict[str, Callable[..., "Figure"]] = {
    "coefficients": _coefficients,
    "correlation": _correlation,
    "influence": _influence,
    "residuals": _residuals,
}
_OF_MARGINS: dict[str, Callable[..., "Figure"]] = {  # these take their tables' options too
    "contrast": margin_plots.contrast,
    "curve": margin_plots.curve,
    "means": margin_plots.means,
    "probabilities": margin_plots.probabilities,
}


def of_fit(fit: Standardisation, kind: str, options: Mapping[str, object]) -> "Figure":
    plot = choose("plot", kind, _PLOTS | _OF_MARGINS)
    if kind in _PLOTS:
        no_extra({name: None for name in options if name not in (plot.__kwdefaults__ or ())}, plot)
    return plot(fit, **options)
