"""Generalized estimating equations on JAX. These names are the whole public interface."""

from geejax.runtime import interpreter as _interpreter

with _interpreter.no_collection(lasting=True):
    _interpreter.in_one_stack_chunk(__import__, "geejax.api.fitting")  # and so the large libraries
    from geejax.api.arrays import ArrayFit, fit_arrays
    from geejax.api.comparison import compare
    from geejax.api.fitting import fit_batch, gee
    from geejax.api.model_tables import table
    from geejax.api.outcomes import gee_outcomes
    from geejax.api.pooling import pool
    from geejax.api.solving import solve
    from geejax.correlation.block_exchangeable import block_exchangeable
    from geejax.correlation.by_time import fixed, m_dependent
    from geejax.correlation.custom import Correlation
    from geejax.correlation.decay import decay, proportional_decay
    from geejax.correlation.local_odds import local_odds
    from geejax.correlation.nested import nested
    from geejax.correlation.pair_regression import pairs
    from geejax.datasets import load_dataset
    from geejax.equations.user_equation import Equation
    from geejax.errors import GeeError, GeeWarning
    from geejax.families.family import Family
    from geejax.families.links import Link
    from geejax.families.nominal import nominal
    from geejax.families.ordinal import ordinal
    from geejax.families.standard import negative_binomial, tweedie
    from geejax.inference.covariances import Covariance, bootstrap
    from geejax.inference.pieces import Pieces
    from geejax.results.batch import BatchFit
    from geejax.results.fit import Fit
    from geejax.results.jacobian_check import check_jacobian
    from geejax.results.plots.schedules import plot_schedule
    from geejax.results.plots.study_plots import plot_study
    from geejax.results.study_table import study_table
    from geejax.runtime.cache import enable_compilation_cache
    from geejax.simulation.analysis.method import Method, cluster_means
    from geejax.simulation.analysis.requests import effect, permutation, wild
    from geejax.simulation.analysis.specification import Analysis
    from geejax.simulation.design.grid import Design
    from geejax.simulation.draws.sampling import sample
    from geejax.simulation.papers.reproduction import reproduce
    from geejax.simulation.study.study import Study
    from geejax.version import __version__ as __version__

__all__ = [
    "Analysis",
    "ArrayFit",
    "BatchFit",
    "Correlation",
    "Covariance",
    "Design",
    "Equation",
    "Family",
    "Fit",
    "GeeError",
    "GeeWarning",
    "Link",
    "Method",
    "Pieces",
    "Study",
    "block_exchangeable",
    "bootstrap",
    "check_jacobian",
    "cluster_means",
    "compare",
    "decay",
    "effect",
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
    "permutation",
    "plot_schedule",
    "plot_study",
    "pool",
    "proportional_decay",
    "reproduce",
    "sample",
    "solve",
    "study_table",
    "table",
    "tweedie",
    "wild",
]
