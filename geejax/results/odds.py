"""A fit's local odds ratios, and the larger model behind the test of proportional odds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, helmert

from geejax.correlation.local_odds import LocalOdds
from geejax.errors import GeeError, choose, several
from geejax.families.categorical import adjacent_pairs
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.packing.sample import Sample
from geejax.runtime.runner import once
from geejax.tensors.arrays import Values
from geejax.tensors.blocks import Block


def local_odds_ratios(solved: Solved, sample: Sample) -> pd.DataFrame:
    structure = solved.model.structure
    if not isinstance(structure, LocalOdds):
        raise GeeError("Only a fit with corr=geejax.local_odds(...) has local odds ratios.")
    log_odds = once(structure.log_odds, (), structure.by_group(solved.solution.theta["corr"][0]))
    ratios = np.exp(np.diff(np.diff(log_odds, axis=0), axis=1)).transpose(2, 0, 1)
    times, pairs = sample.schedule.visit_labels(), adjacent_pairs(sample.family.levels)
    tables = ["all"]
    if not structure.pooled:
        tables = [f"{times[j]}, {times[k]}" for j, k in structure.visit_pairs]
    index = pd.MultiIndex.from_product([tables, pairs], names=["times", "earlier"])
    return pd.DataFrame(ratios.reshape(len(index), -1), index, pd.Index(pairs, name="later"))


def with_free_slopes(report: Report, terms: str | Sequence[str] | None) -> Solved:
    """The fit as a point of the larger model in which these terms' slopes differ by cut."""
    solved, data = report.solved, report.solved.problem.data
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
    return Solved(replace(solved.problem, data=wider), solution, solved.times)
