"""What a calibration draws ordinal and nominal outcomes from."""

import numpy as np
from jaxtyping import Array, Float

from geejax.equations import categories
from geejax.fitted.solved import Solved
from geejax.inference.pieces import Pieces
from geejax.runtime.runner import first
from geejax.simulation.draws import by_level as generator
from geejax.simulation.draws.sampling import Sampler, root_key

MATCHED_ROWS = 40_000  # drawn for each trial value of the correlation
HALVINGS = 8

ByLevel = Float[np.ndarray, "n J K"]


def _of_tiles(pieces: Pieces) -> tuple[tuple[Array, Array], ...]:
    model, beta = pieces._model, pieces._theta.mean
    return pieces._data.map(
        lambda b: (categories.probabilities(model, b, beta), categories.indicators(model, b))
    )


def _blocks(solved: Solved) -> list[list[ByLevel]]:
    """Each block's probabilities and indicators, with its tiles side by side."""
    blocks = first(solved.evaluate([_of_tiles])[0])
    return [[np.concatenate(list(a), -1).swapaxes(0, 1) for a in block] for block in blocks]


def _agreement(ordered: bool, shares: ByLevel, seen: Float[np.ndarray, "R n J K"]) -> float:
    """Σ of the products of two rows' residuals: by rank if the levels have one, else by level."""
    if ordered:
        residuals = (seen * (2 * shares.cumsum(1) - shares - 1)).sum(2, keepdims=True)
    else:
        residuals = seen - shares * seen.sum(2, keepdims=True)
    return float((residuals.sum(1) ** 2).sum() - (residuals**2).sum()) / len(seen)


def _sampler(method: str, shares: ByLevel, rho: float) -> Sampler:
    corr = np.where(np.eye(len(shares)), 1, rho)[..., None]
    return Sampler(method, generator.target(shares, corr))


def samplers(solved: Solved, null: Solved) -> tuple[list[Sampler], str]:
    """The null fit's probabilities, and the correlation that gives the full fit its residuals."""
    family, blocks = solved.model.categories, _blocks(solved)
    observed = sum(_agreement(family.ordered, shares, seen[None]) for shares, seen in blocks)
    replicates = np.arange(-(-MATCHED_ROWS // int(sum(seen.sum() for _, seen in blocks))))

    def expected(rho: float, shares: ByLevel, seen: ByLevel) -> float:
        drawn = _sampler(family.name, shares, rho).draws(seen.shape[2], root_key(0), replicates)
        at_level = drawn[:, :, None] == np.arange(family.n_levels)[:, None]
        return _agreement(family.ordered, shares, at_level * seen.sum(1, keepdims=True))

    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_below = sum(expected(middle, *block) for block in blocks) < observed
        low, high = (middle, high) if is_below else (low, middle)
    about = f"exchangeable at {low:.2f} among the normal draws, which matches the fit's residuals"
    return [_sampler(family.name, shares, low) for shares, _ in _blocks(null)], about
