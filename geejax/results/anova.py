"""Tests between nested models: of each term, of a smaller fit, and of proportional odds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, helmert

from geejax.errors import GeeError, choose, listing, several
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference.significance import Test
from geejax.packing.sample import Sample
from geejax.tensors.blocks import Block, Values


def term_hypotheses(report: Report, sample: Sample) -> dict[str, np.ndarray]:
    """Each term, given those that do not contain it: tests of type II.

    A term inside an interaction is made uncorrelated with that interaction under the working
    model. So it is an average effect, whatever the reference levels and origins of the others.
    """
    identity = np.eye(len(report.names.mean))
    slices = {name: list(report.names.terms[name]) for name in sample.terms.slices}
    tested = {name: identity[index] for name, index in slices.items()}
    if sample.terms.interactions and report.solved.converged[0]:
        rows, matrix = report.covering(identity, "model")
        root = rows[0] @ np.linalg.cholesky(matrix[0])
        for name, containing in sample.terms.interactions.items():
            higher = [column for term in containing for column in slices[term]]
            axes, upper = np.linalg.qr(root[higher].T)
            tested[name][:, higher] = -np.linalg.solve(upper, axes.T @ root[slices[name]].T).T
    return {name: rows for name, rows in tested.items() if name != "Intercept" or len(tested) == 1}


def nested_hypothesis(large: Sample, small: Sample) -> dict[str, np.ndarray]:
    """The constraints on the larger model's coefficients that reduce it to the smaller."""

    def shared(sample: Sample) -> list[np.ndarray]:
        outcome = np.nan_to_num(sample.outcome.values, nan=np.inf)  # NaN at missed visits
        parts = (sample.frame.index, outcome, sample.offset, sample.schedule.cluster)
        return [np.asarray(part) for part in parts]

    if not all(map(np.array_equal, shared(large), shared(small))):
        raise GeeError(
            "Nested fits must share their rows, clusters, outcome and offset; these have "
            f"{len(large.frame):,} and {len(small.frame):,} rows. Drop incomplete rows first."
        )
    if large.family != small.family and (large.family.levels or small.family.levels):
        raise GeeError(f"{large.family.name} and {small.family.name} fits are not nested.")
    wide, upper = np.linalg.qr(large.terms.rebuild(large.frame))
    narrow = np.linalg.qr(small.terms.rebuild(small.frame))[0]
    mix = wide.T @ narrow
    outside = np.linalg.norm(narrow - wide @ mix, axis=0) > 1e-5
    if outside.any() or narrow.shape == wide.shape:
        extra = listing(np.array(small.terms.names)[outside][:1])
        cause = f"{extra} is not in {large.formula!r}" if outside.any() else "they are the same"
        raise GeeError(f"The models are not nested: {cause}.")
    rows = np.linalg.svd(mix)[0][:, mix.shape[1] :].T @ upper
    return {f"{large.formula} vs {small.formula}": large.family.on_coefficients(rows)}


def table(tests: Mapping[str, Test]) -> pd.DataFrame:
    rows = [(name, t.statistic, t.df_num, t.df_den, t.p_value) for name, t in tests.items()]
    return pd.DataFrame(rows, columns=["term", "statistic", "df_num", "df_den", "p_value"])


def with_free_slopes(report: Report, terms: str | Sequence[str] | None) -> Solved:
    """The fit as a point of the larger model in which these terms' slopes differ by cut."""
    data = (solved := report.solved.gee).problem.data
    m = solved.model.family.places  # the number of cuts
    if not solved.model.family.ordered:
        raise GeeError('Proportional odds are an assumption of family="ordinal" only.')
    known = {name: index for name, index in report.names.terms.items() if name != "Intercept"}
    names = known if terms is None else several(terms)
    freed = sorted({j for name in names for j in choose("term", name, known)})
    if m == 1 or not freed:
        raise GeeError("A test of proportional odds needs three levels, and a term with a slope.")
    axes = np.linalg.qr(np.asarray(data.cobasis)[0][m:, freed])[0]

    def widened(block: Block) -> Block:
        x: Values = np.asarray(block.x)
        by_place = np.tile(helmert(m) * np.sqrt(m), x.shape[3] // m)
        extra = np.einsum("jc,an,rtjnk->rtcank", axes, by_place, x[:, :, m:], optimize=True)
        x = np.concatenate([x, extra.reshape(*x.shape[:2], -1, *x.shape[3:])], 2)
        return block._replace(x=x)

    added = len(freed) * (m - 1)
    basis, cobasis = (block_diag(a[0], np.eye(added))[None] for a in (data.basis, data.cobasis))
    wider = data._replace(blocks=tuple(map(widened, data.blocks)), basis=basis, cobasis=cobasis)
    beta = np.pad(solved.solution.theta["mean"], [(0, 0), (0, added)])
    solution = solved.solution._replace(theta=solved.solution.theta | {"mean": beta})
    return Solved(replace(solved.problem, data=wider), solution)
