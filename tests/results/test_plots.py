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
