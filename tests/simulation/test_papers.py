"""The papers' designs, against facts that the papers state. The notebooks run the studies."""

import numpy as np

from geejax.simulation.design.grid import settings
from geejax.simulation.papers import paper_studies


def every(paper):
    return [own for study in paper() for design in study.designs for own in settings(design)]


def test_gosho_has_32_million_fits():
    (study,) = paper_studies.gosho()
    assert len(every(paper_studies.gosho)) * len(study.analyses.corr) * study.reps == 32_400_000


def test_dental_correlations_and_sizes_have_the_stated_means():
    for setting in every(paper_studies.mancl_derouen):
        pairs = setting.corr[np.triu_indices(32, 1)]
        assert round(pairs.mean(), 1) == setting.columns["mean_corr"]  # printed to one decimal
        assert setting.sizes.mean() == 32
        assert list(np.unique(setting.corr[5, :32], return_counts=True)[1]) == [20, 2, 2, 6, 1, 1]
