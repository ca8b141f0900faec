"""A fit as a generator of new outcomes, for its own covariates and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.correlation.cells import PLACE
from geejax.correlation.nested import Nested
from geejax.correlation.periods import PERSON, Cohort, Periods
from geejax.correlation.structure import sum_before
from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.families.family import Family
from geejax.fitted.solved import Solved
from geejax.inference import diagnostics
from geejax.inference.pieces import Pieces
from geejax.results.calibration import latent_correlation
from geejax.runtime.runner import first
from geejax.simulation.draws.attrition import LAG, Attrition, ForEachTile
from geejax.simulation.draws.generator import DataGenerator, Draws, Numbers, Recipe, root_key
from geejax.simulation.draws.methods import METHODS, THRESHOLDED, Method
from geejax.simulation.draws.noise import Places
from geejax.simulation.draws.sampling import Sampler
from geejax.simulation.draws.target import CellCorrelation, Target
from geejax.tensors.blocks import Block, Data, Values, joined_tiles, library

CERTAIN = 1e3  # log odds
MOST_CELLS = 256  # of a cluster


def _as_planned(solved: Solved) -> Solved:
    """The fit without its dropout weights: the same estimates, on all planned visits."""
    data = solved.problem.data
    blocks = tuple(block._replace(dropout=None) for block in data.blocks)
    equations = tuple(equation for equation in solved.model.equations if not equation.gives_weights)
    model = replace(solved.model, equations=equations)
    problem = replace(solved.problem, model=model, data=data._replace(blocks=blocks))
    return Solved(problem, solved.solution)


def _staying(data: Data, coef: np.ndarray | None) -> tuple[list[dict[str, Values]], str]:
    """Each block's log odds of staying, as a level and a slope in lag(y), and what that assumes."""
    if coef is None:
        return [{}] * len(data.blocks), ""
    modelled, observed = [], []
    for block in first(data).blocks:
        assert block.dropout is not None and block.layout.mask is not None
        constant, slope, trials = block.dropout
        later = block.layout.mask & (np.arange(block.y.shape[1]) > 0)[:, None]
        parts = (constant, np.zeros_like(constant) if slope is None else slope)
        level, rise = (np.where(later, np.tensordot(coef, a, (0, 1)), 0) for a in parts)
        rise = rise * (1 if trials is None else np.roll(trials, 1, 1))
        modelled.append({"level": level, "slope": rise})
        as_seen = np.where(np.isnan(block.y), -CERTAIN, CERTAIN)
        observed.append({"level": as_seen, "slope": 0 * later})
    if np.isfinite([part.sum() for part in jax.tree.leaves(modelled)]).all():
        return modelled, " Clusters leave as the fitted dropout model says."
    return observed, (
        " Clusters leave when they did in the data, whatever their drawn outcomes, since the "
        "dropout model's terms cannot be made for other visits."
    )


def _residual_correlation(solved: Solved, masks: list[np.ndarray]) -> float:
    """The moment estimate of an exchangeable correlation, from Pearson residuals."""
    blocks = first(solved.evaluate([diagnostics.fitted_rows])[0])
    sizes = [(m & ~np.isnan(rows["pearson"])).sum(1) for m, rows in zip(masks, blocks, strict=True)]
    residuals = [np.nan_to_num(rows["pearson"] / np.sqrt(rows["scale"])) for rows in blocks]
    squares = sum((e**2).sum() for e in residuals)
    products = sum((e.sum(1) ** 2).sum() for e in residuals) - squares
    pairs, count = sum((n * (n - 1)).sum() for n in sizes), sum(n.sum() for n in sizes)
    return float(np.clip(products / max(pairs, 1) / (squares / count), 0, 0.99))


def can_draw_by_cell(model: Model, method: Method) -> bool:
    """Whether a matrix can be spared: only normal and binary outcomes allow any means by cell."""
    structure = model.structure
    if not isinstance(structure, Periods | Nested) or structure.n_cells > MOST_CELLS:
        return False
    one_level = isinstance(structure, Periods) or structure.size == 2
    return one_level and method in (METHODS["normal"], THRESHOLDED)


def _cell_tables(pieces: Pieces) -> tuple[tuple[Array, ...], ...]:
    structure, theta = pieces.whitened.model.structure, pieces.whitened.theta
    assert isinstance(structure, Periods | Nested)

    def of_block(block: Block) -> tuple[Array, ...]:
        cells = structure.cells(block.layout, len(block.y))
        one = jnp.eye(cells.groups.count, dtype=bool)[:, :, None]
        if isinstance(structure, Periods):
            lags = structure.cell_lags(cells)
            between = structure.between(theta["corr"], lags)
            same = between + structure.within(theta["corr"], lags)
        else:
            between = same = structure.link.inverse(theta["corr"])[one.astype(int)]
        person = cells.labels[PLACE] - cells.groups.spread(sum_before(cells.sizes))
        person = cells.labels[PERSON] if isinstance(structure, Cohort) else person
        scale = theta["shrink"] * (cells.filled[:, None] & cells.filled[None])
        cell = jnp.where(cells.present > 0, cells.groups.index, -1)
        rows = (a.astype(jnp.int32) for a in (cell, person * cells.present))
        return between * scale, jnp.where(one, 1, same * scale), *rows

    return pieces.whitened.data.map(of_block)


def _cell_correlations(solved: Solved, thinned: bool) -> list[CellCorrelation]:
    """Each block's correlation, with its tiles side by side."""
    by_block = []
    for tiles in first(solved.evaluate([_cell_tables])[0]):
        between, same, cell, person = map(joined_tiles, tiles)
        people = int(person.max()) + 1
        by_block.append(CellCorrelation(between, same, cell, person, people, people, thinned))
    return by_block


def _correlations(solved: Solved, method: Method, in_cells: bool) -> tuple[Sequence[Values], str]:
    """Each block's correlation, and its description. A working independence says nothing of it."""
    if in_cells:
        return _cell_correlations(solved, method == THRESHOLDED), "the fitted one"
    if solved.model.structure.size or solved.model.structure.dense:
        return first(solved.evaluate([diagnostics.correlation_matrices])[0]), "the fitted one"
    masks = [np.asarray(block.layout.mask)[0] for block in solved.problem.data.blocks]
    rho = _residual_correlation(solved, masks)
    matrices = [
        np.where(np.eye(m.shape[1], dtype=bool)[..., None], 1, rho * (m[:, :, None] & m[:, None]))
        for m in masks
    ]
    about = f"exchangeable at {rho:.3f}, as the residuals suggest, though the fit uses independence"
    return matrices, about


def _samplers(
    solved: Solved, null: Solved, method: Method, in_cells: bool
) -> tuple[list[Sampler], str]:
    """Means from the null fit; the scale and correlation, which it would inflate, from the full."""
    held = solved.solution.theta | {"mean": null.solution.theta["mean"]}
    at_null = Solved(solved.problem, solved.solution._replace(theta=held))
    blocks = jax.tree.map(joined_tiles, first(at_null.evaluate([diagnostics.fitted_rows])[0]))
    matrices, about = _correlations(solved, method, in_cells)
    samplers, weakened = [], 0
    for block, rows, corr in zip(first(solved.problem.data).blocks, blocks, matrices, strict=True):
        inflation = 1.0
        if isinstance(corr, np.ndarray):
            inflation = np.einsum("iik->ik", corr := joined_tiles(corr))  # not 1 for totals
            corr = corr / np.sqrt(np.einsum("ik,jk->ijk", inflation, inflation))
        target = Target(rows["mean"], inflation * rows["variance"] * rows["scale"], corr)
        precision = jax.tree.map(joined_tiles, block.precision)
        wanted = sampler = Sampler(method, method.nearest(target, precision))
        factor = np.ones(rows["mean"].shape[1])
        while not sampler.is_feasible:
            if factor.min() < 1e-3:
                raise GeeError(sampler.why_infeasible())
            factor = np.where(sampler.prepared.feasible, factor, 0.9 * factor)
            sampler = wanted.weakened(np.where(factor < 1e-3, 0, factor))
        samplers.append(sampler)
        weakened += int((factor < 1).sum())
    if weakened:
        about += f", weakened in {weakened} clusters whose means do not allow it"
    return samplers, about


def generator(
    solved: Solved,
    null: Solved,
    method: Method,
    in_cells: bool,
    seed: int,
    staying: np.ndarray | None,
) -> tuple[DataGenerator, str]:
    """A generator with the means of `null`, and what it assumes of correlation and dropout.

    `staying` holds the coefficients of the dropout model, if there is one.
    """
    if method.is_latent:
        samplers, about = latent_correlation.samplers(solved, null, method)
    else:
        samplers, about = _samplers(_as_planned(solved), null, method, in_cells)
    data, recipes, numbers = solved.problem.data, [], []
    log_odds, of_dropout = _staying(data, staying)
    for j, (block, sampler, odds) in enumerate(zip(data.blocks, samplers, log_odds, strict=True)):
        tiles, n = block.y.shape[1], len(sampler.target.mean)
        shape, attrition = (n, tiles * block.y.shape[3]), Attrition(n, ForEachTile(tiles))
        recipes.append(Recipe(method, attrition if odds else None))
        roots = np.stack([root_key(seed, j), root_key(seed, len(samplers) + j)])
        fixed, leaving = jax.tree.map(joined_tiles, odds), {"level": -1.0, f"slope:{LAG}": -1.0}
        arrays = (roots, Places.of(*shape), sampler.target, sampler.prepared, fixed)
        numbers.append(Numbers(*arrays, leaving=leaving))
    return DataGenerator(tuple(recipes), tuple(numbers)), f"{about}.{of_dropout}"


@dataclass(frozen=True)
class WithOutcomes:
    """Puts the generator's draws into the fit's blocks, on the host or in a kernel."""

    family: Family

    def __call__(self, data: Data, draws: Draws) -> Data:
        y = draws.y if draws.mask is None else library(draws).where(draws.mask, draws.y, np.nan)
        blocks, end = [], 0
        for block in data.blocks:
            tiles, places, clusters = block.y.shape[-3:]
            start, end = end, end + tiles * clusters * places // self.family.places
            rows = y[..., start:end].reshape(*y.shape[:-1], tiles, clusters, -1).swapaxes(-1, -2)
            blocks.append(block._replace(y=self.family.in_places(rows)))
        return data._replace(blocks=tuple(blocks))
