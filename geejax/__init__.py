"""Generalized estimating equations on JAX. These names are the whole public interface."""

from geejax import collector as _collector

with _collector.paused(lasting=True):
    from geejax.arrays import ArrayFit, fit_arrays
    from geejax.comparison import compare
    from geejax.data.associations import local_odds
    from geejax.data.correlations import Correlation, fixed, m_dependent, pairs
    from geejax.data.subgroups import block_exchangeable, decay, nested, proportional_decay
    from geejax.datasets import load_dataset
    from geejax.errors import GeeError, GeeWarning
    from geejax.fitting import fit_batch, gee
    from geejax.inference.covariances import Covariance, bootstrap
    from geejax.inference.pieces import Pieces
    from geejax.model.categories import nominal, ordinal
    from geejax.model.families import Family, negative_binomial, tweedie
    from geejax.model.links import Link
    from geejax.outcomes import gee_outcomes
    from geejax.pooling import pool
    from geejax.results.batch import BatchFit
    from geejax.results.checker import check_jacobian
    from geejax.results.figures import plot_study
    from geejax.results.fit import Fit
    from geejax.results.schedules import plot_schedule
    from geejax.runtime.cache import enable_compilation_cache
    from geejax.simulation.analysis import Analysis
    from geejax.simulation.design import Design
    from geejax.simulation.reproduction import reproduce
    from geejax.simulation.sampling import sample
    from geejax.simulation.study import Study
    from geejax.version import __version__ as __version__

__all__ = [
    "Analysis",
    "ArrayFit",
    "BatchFit",
    "Correlation",
    "Covariance",
    "Design",
    "Family",
    "Fit",
    "GeeError",
    "GeeWarning",
    "Link",
    "Pieces",
    "Study",
    "block_exchangeable",
    "bootstrap",
    "check_jacobian",
    "compare",
    "decay",
    "enable_compilation_cache",
    "fit_arrays",
    "fit_batch",
    "fixed",
    "gee",
    "gee_outcomes",
    "load_dataset",
    "local_odds",
    "m_dependent",
    "negative_binomial",
    "nested",
    "nominal",
    "ordinal",
    "pairs",
    "plot_schedule",
    "plot_study",
    "pool",
    "proportional_decay",
    "reproduce",
    "sample",
    "tweedie",
]
