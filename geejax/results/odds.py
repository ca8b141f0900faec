"""What only ordinal and nominal fits give: values by level, and a test of proportional odds."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.linalg import block_diag, helmert

from geejax.correlation.local_odds import LocalOdds
from geejax.equations.model import Model
from geejax.errors import GeeError, choose, several
from geejax.families.categorical import Categorical
from geejax.families.links import ModelLink
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.packing.sample import Sample
from geejax.runtime.runner import once
from geejax.tensors.arrays import Values
from geejax.tensors.blocks import Block


def predictors(
    family: Categorical, coef: Array, design: Float[Array, "N p"], offset: Float[Array, " N"]
) -> Float[Array, "m N"]:
    return jnp.einsum("i,aij,nj->an", coef, family.coding(design.shape[1]), design) - offset[None]


def by_level(
    family: Categorical,
    link: ModelLink | None,
    gradient: bool,
    coef: Array,
    design: Array,
    offset: Array,
) -> tuple[Float[Array, "N J"], Float[Array, "N J P"] | None]:
    """Each row's probabilities, or without a link its predictors, and their gradients."""

    def values(coef: Array) -> Array:
        eta = predictors(family, coef, design, offset)
        return (eta if link is None else family.probabilities(link, eta)).T

    return values(coef), jax.jacfwd(values)(coef) if gradient else None


def level_labels(sample: Sample, of_predictors: bool = False) -> pd.Index:
    assert isinstance(family := sample.family, Categorical)
    labels: Sequence[Hashable] = family.levels
    if of_predictors:
        labels = _adjacent_pairs(labels) if family.ordered else labels[1:]
    return pd.Index(labels, name=sample.outcome.name)


def _adjacent_pairs(levels: Sequence[Hashable]) -> list[str]:
    return [f"{low}|{high}" for low, high in zip(levels, levels[1:], strict=False)]


def residuals(sample: Sample, fitted: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Of each level's indicator."""
    if kind in ("working", "deviance"):
        raise GeeError(
            f"A {sample.family.name} outcome has no single predictor or sign, so it has no {kind} "
            'residuals. Use "response" or "pearson", which have a column for each level.'
        )
    raw = sample.in_place(np.eye(fitted.shape[1])[sample.outcome.values.astype(int)]) - fitted
    if choose("kind", kind, {"response": True, "pearson": False, "standardized": False}):
        return raw
    weight = 1 if sample.precision is None else sample.in_place(sample.precision)[:, None]
    return raw * np.sqrt(weight / (fitted * (1 - fitted)))


def refuse(model: Model, what: str, cure: str) -> None:
    if model.is_categorical:
        raise GeeError(
            f"Each row of this {model.family.name} fit has a residual for all levels but one, so "
            f"there is no {what}. {cure}"
        )


def local_odds_ratios(solved: Solved, sample: Sample) -> pd.DataFrame:
    structure = solved.model.structure
    if not isinstance(structure, LocalOdds):
        raise GeeError("Only a fit with corr=geejax.local_odds(...) has local odds ratios.")
    log_odds = once(structure.log_odds, (), structure.by_group(solved.solution.theta.corr[0]))
    ratios = np.exp(np.diff(np.diff(log_odds, axis=0), axis=1)).transpose(2, 0, 1)
    times, pairs = sample.schedule.visit_labels(), _adjacent_pairs(solved.model.categories.levels)
    tables = (
        ["all"]
        if structure.pooled
        else [f"{times[j]}, {times[k]}" for j, k in structure.visit_pairs]
    )
    index = pd.MultiIndex.from_product([tables, pairs], names=["times", "earlier"])
    return pd.DataFrame(ratios.reshape(len(index), -1), index, pd.Index(pairs, name="later"))


def with_free_slopes(report: Report, terms: str | Sequence[str] | None) -> Solved:
    """The fit as a point of the larger model in which these terms' slopes differ by cut."""
    solved, data = report.solved, report.solved.problem.data
    model, m = solved.model, solved.model.places
    if not (model.is_categorical and model.categories.ordered):
        raise GeeError('Proportional odds are an assumption of family="ordinal" only.')
    known = {name: own for name, own in report.names.terms.items() if name != "Intercept"}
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
    theta = solved.solution.theta
    theta = theta._replace(mean=np.pad(theta.mean, [(0, 0), (0, added)]))  # type: ignore[arg-type]
    solution = solved.solution._replace(theta=theta)
    return Solved(replace(solved.problem, data=wider), solution, solved.times)


def remark(sample: Sample) -> str | None:
    if not isinstance(family := sample.family, Categorical):
        return None
    name, levels = sample.outcome.name, list(map(str, family.levels))
    if family.ordered:
        return f"Levels of {name}: {' < '.join(levels)}. A positive slope means higher levels."
    return f"Levels of {name}: {', '.join(levels)}. Each is compared with the first, {levels[0]}."
