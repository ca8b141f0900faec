"""`solve`, for a user's own equations alone. To the engine that is a GEE with no coefficients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geejax.api import fitting
from geejax.data import formulas
from geejax.data.frames import Table
from geejax.errors import GeeError, no_extra, warn
from geejax.inference.covariances import Cov, Request
from geejax.inference.degrees import Df
from geejax.options.record import Column, Equations, Options
from geejax.packing import working_design
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.padding import slots_of
from geejax.packing.selection import select
from geejax.packing.stacked_columns import StackedColumns
from geejax.results.equation_fit import EquationFit


def solve(
    equations: Equations,
    data: object,
    *,
    groups: Column | Sequence[Column] | None = None,
    cov: Cov | Sequence[Cov] = "robust",
    df: Df = "normal",
    tol: float = 1e-8,
    max_iter: int = 100,
    **unknown: object,
) -> EquationFit:
    """Solve one `Equation`, or several jointly. With no `groups`, each row is a cluster.

    The options are those of `gee`. A row that lacks one of the equations' columns is dropped.
    """
    no_extra(unknown, solve)
    table, fixed_scale = Table(data), 1.0
    groups = np.arange(len(table)) if groups is None else groups
    options = Options.among(locals())
    if not options.stacked:
        raise GeeError("solve needs a geejax.Equation, or a list of them.")
    if options.model.weights:
        raise GeeError(f"There is no GEE here for {options.model.weights}. Use gee(equations=).")
    scope = table.scope(fitting.caller_scope(), str([e.readings for e in options.stacked]))
    stacked = StackedColumns.parse(options.stacked, table.names, scope)
    read = [*stacked.names, *(name for terms in stacked.terms for name in terms.columns)]
    rows = select(table, options, read, ())
    if (undefined := formulas.undefined_rows(stacked.terms, rows.frame)).any():
        rows = select(table, options, read, (), rows.frame.index[undefined])
    count, built = len(rows.frame), stacked.of_frame(rows.frame)
    columns = Columns(np.zeros((1, count)), np.zeros((1, count, 0)), stacked=built.columns)
    packer = Packer.of_table(options, rows.schedule, rows.frame, columns)
    packed = packer.packed(columns, working_design.blank(packer.padding, 0))
    names = replace(packer.names([], {}, {}), is_brief=True)
    requests = [Request(estimator, joint=True) for estimator in options.estimators]
    report = fitting.solve(packer, packed, names, compute=lambda fit: fit.covariances(requests))
    clusters = (rows.schedule.labels, slots_of(packer.buckets))
    fit = EquationFit(report, *clusters, count, len(table) - count)
    for doubt in fit._doubts:
        warn(doubt)
    return fit
