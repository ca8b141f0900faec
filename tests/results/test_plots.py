"""Plots show the numbers of their fit or study."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, fit

import geejax


def test_plots_show_the_fits_numbers(visits):
    found = fit(visits)
    close(found.plot(cov="md").axes[0].lines[0].get_xdata(), found.coef[1:])
    close(found.plot("correlation").axes[1].images[0].get_array(), found.empirical_correlation())
    close(
        found.plot("influence").axes[0].collections[0].get_offsets()[:, 0],
        found.diagnostics()["leverage"],
    )
    assert len(found.plot("residuals").axes[0].collections[0].get_offsets()) == len(visits)
    wide = visits.assign(e=found.residuals("pearson")).pivot(index="id", columns="t", values="e")
    close(
        found.empirical_correlation().iloc[0, 1],
        (wide[1] * wide[2]).mean() / np.sqrt((wide[[1, 2]] ** 2).mean().prod()),
    )


def test_a_few_counts_of_clusters_get_a_tick_each():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = pd.DataFrame({"clusters": [12, 20, 40], "value": 0.05, "mc_se": 0.01})
    assert list(geejax.plot_study(table).axes[0].get_xticks()) == [12, 20, 40]
    pyplot.close("all")


def test_plots_of_margins_show_their_tables(visits):
    found = fit(visits)
    means = found.marginal_means(["arm", "t"])
    axes = found.plot("means", x="t", by="arm").axes[0]
    close([line.get_ydata() for line in axes.lines], means["estimate"].to_numpy().reshape(2, -1))
    assert [line.get_label() for line in axes.lines] == ["arm = 0", "arm = 1"]
    ratios = found.contrast("arm", kind="ratio", over="side")
    axes = found.plot("contrast", variable="arm", kind="ratio", over="side").axes[0]
    close(np.array(axes.collections[0].get_segments())[..., 0], ratios[["conf_low", "conf_high"]])
    assert axes.get_xscale() == "log"
    assert [label.get_text() for label in axes.get_yticklabels()] == ["side = 0", "side = 1"]
    axes = found.plot(kind="curve", x="x", reference=0).axes[0]
    close(axes.lines[0].get_ydata(), found.coef["x"] * axes.lines[0].get_xdata())
    bars = found.wild_test("arm", reps=999).plot().axes[0].containers
    close(
        (1 + sum(bar.get_height() for bar in bars[1])) / 1000,
        found.wild_test("arm", reps=999).p_value,
    )
    for kind, options in {"means": {}, "curve": {"x": "x", "colour": 1}}.items():
        with pytest.raises(geejax.GeeError, match="needs its variable|Unknown option 'colour'"):
            found.plot(kind, **options)
