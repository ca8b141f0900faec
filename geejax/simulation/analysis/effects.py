"""A trial's standardised effect in each of a study's replicates, with its jackknife."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geejax.equations.status import LABELS
from geejax.errors import GeeError, choose
from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.rows import Predictors
from geejax.fitted.solved import Solved
from geejax.inference.standardisation import AVERAGES, SCALES, TrialCells, arm_means
from geejax.resampling.schemes import Deletion
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, run, shared
from geejax.simulation.analysis import batches, findings, truth
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.findings import Finding, Labels
from geejax.simulation.analysis.requests import effect
from geejax.simulation.draws.generator import Draws


def _treatments(bound: BoundAnalysis, wanted: effect) -> Float[np.ndarray, " 2"]:
    """The variable's two values, once the analysis is known to allow an effect."""
    options, padded, name = bound.options, bound.padded, wanted.variable
    obstacles = {
        options.model.weights: options.model.weights,
        "weights": options.weights is not None or options.sampling_weights is not None,
        "an analysis's own groups": options.groups is not None,
        f"{options.model.family.name} outcomes": options.model.family.has_levels,
    }
    read = {covariate for names in bound.mean.reads for covariate in names}
    obstacles["since, which follows from arm, in the analysis's terms"] = name == "arm" and any(
        covariate == "since" or covariate.startswith("C(since)") for covariate in read
    )
    for cause in (cause for cause, applies in obstacles.items() if applies):
        raise GeeError(f"In a study, geejax.effect cannot allow for {cause}.")
    choose("covariate", name, dict.fromkeys(padded.names))
    values = padded.known[name] if name in padded.known else padded.pilot.covariates[name]
    if len(levels := np.unique(values[..., padded.used])) != 2:
        raise GeeError(
            f"In a study, an effect compares 2 treatments, but {name!r} has {len(levels)}."
        )
    return levels


def _cells(bound: BoundAnalysis, wanted: effect, draws: Draws) -> TrialCells:
    """With replicates first."""
    padded, name, levels = bound.padded, wanted.variable, _treatments(bound, wanted)
    columns, (count, rows) = bound.read(draws), draws.y.shape
    period = (
        np.zeros(rows)
        if wanted.period is None
        else choose("fixed covariate", wanted.period, padded.known)
    )
    distinct, period = np.unique(
        np.where(padded.used, period, period[padded.used][0]), return_inverse=True
    )
    shape = (count, padded.shape[1], len(distinct))
    cell = np.arange(rows) // padded.shape[0] * len(distinct) + period
    place = cell + np.arange(count)[:, None] * np.prod(shape[1:])

    def total(values: np.ndarray) -> Float[np.ndarray, "R K T"]:
        weights = np.broadcast_to(values, place.shape).ravel()
        return np.bincount(place.ravel(), weights, np.prod(shape)).reshape(shape)

    present = columns.present()
    weight = padded.used[None] * (1.0 if present is None else present)
    weight = weight if columns.trials is None else np.where(weight, columns.trials, 0)
    people, treatment = total(weight), (shared(padded.known) | draws.covariates)[name]
    arms = np.stack([total(weight * (treatment == level)) > 0 for level in levels], 1)
    if arms.all(1).any():
        cure = ' Pass period="period".' * (wanted.period is None)
        raise GeeError(f"An effect needs {name!r} to be the same within a cluster or cell.{cure}")
    share = weight / np.maximum(people.ravel()[place], 1e-300)
    outcome, moved = (
        total(share * np.where(weight, columns.outcome(), 0)),
        batches.with_drawn(bound, [name]),
    )

    def under(level: float) -> Predictors:
        at = moved.read(
            draws._replace(covariates=draws.covariates | {name: np.full((1, rows), level)})
        )
        offset = np.zeros((1, rows)) if (given := at.total_offset()) is None else given
        return Predictors(np.nan_to_num(at.x), np.nan_to_num(offset))

    parts = (people, np.ones((1, *shape[1:])), 1.0 * arms, outcome[:, None], cell[None], share)
    return TrialCells._make((*parts, tuple(map(under, levels))))


def _each_deletion(
    family: Family, link: ModelLink, cells: TrialCells, betas: Float[Array, "1+K p"]
) -> Float[Array, "1+K 4 Z J"]:
    return jax.vmap(partial(arm_means, family, link, cells))(betas, jnp.arange(len(betas)) - 1)


@np.errstate(all="ignore")
def _jackknifed(solved: Solved, cells: TrialCells, wanted: effect) -> dict[str, np.ndarray]:
    """On the scale on which the effect is tested."""
    refits, clusters = solved.refits(Deletion()), solved.n_clusters
    betas = np.concatenate([solved.estimates[:, None], refits.estimates], 1)[..., : solved.p]
    kernel = Kernel(_each_deletion, (solved.model.family, solved.model.link))
    numbers = 4.0 * betas.shape[1] * cells.cell.size
    means = run(kernel, (cells, betas), len(betas), solved.problem.plan, numbers)
    scaled = SCALES[wanted.kind].function(means[:, :, AVERAGES.index(wanted.average), :, 0])
    contrast, ok = scaled[..., 1] - scaled[..., 0], refits.ok
    deleted, count = np.where(ok, contrast[:, 1:], 0), ok.sum(1)
    squares = (ok * (deleted - (deleted.sum(1) / count)[:, None]) ** 2).sum(1)
    estimate = np.where(solved.converged & np.isfinite(contrast[:, 0]), contrast[:, 0], np.nan)
    error = np.sqrt(np.where(count > 1, squares * (clusters - 1) / count, np.nan))
    return {"estimate": estimate, "std_error": error + 0 * estimate, "df": clusters - 1.0}


def of(bound: BoundAnalysis, replicates: range, plan: Plan) -> list[Finding]:
    """Those of an analysis's estimands that are effects."""
    analysis, parts = bound.analysis, dict[tuple[str, int], list[dict[str, np.ndarray]]]()
    effects = {n: e for n, e in (analysis.estimands or {}).items() if isinstance(e, effect)}
    for _, draws in batches.drawn(bound, replicates, plan) if effects else ():
        cells = {name: _cells(bound, wanted, draws) for name, wanted in effects.items()}
        for w in range(len(bound.estimands)):
            solved = batches.fitted(bound, w, draws, plan).solved
            for name, wanted in effects.items():
                given = _jackknifed(solved, cells[name], wanted)
                parts.setdefault((name, w), []).append(
                    given | {"status": LABELS[solved.solution.status]}
                )
    found = []
    for (name, w), pieces in parts.items():
        given = jax.tree.map(lambda *a: np.concatenate(a)[: len(replicates)], *pieces)
        status, wanted = given.pop("status"), effects[name]
        null = float(is_log := SCALES[wanted.kind].is_log)
        true, metric = truth.of_effect(bound.padded.setting, name, wanted.variable, null)
        labels = Labels(
            bound.estimands[w].name,
            "jackknife",
            "k-1",
            "",
            name,
            f"{name} = {null:g}",
            metric,
            true,
        )
        numbers = findings.completed(
            given, true, wanted.level or analysis.level, analysis.alpha, is_log
        )
        found.append(Finding(labels, numbers, status))
    return found
