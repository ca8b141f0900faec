"""The plots of a fit show its numbers."""

import numpy as np
from helpers import close, fit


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
