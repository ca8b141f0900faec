"""The correlation of the normal draws behind a fit's ordinal or nominal outcomes."""

import numpy as np
from jaxtyping import Array, Float

from geejax.families.categorical import Categorical
from geejax.fitted.solved import Solved
from geejax.inference.pieces import Pieces
from geejax.runtime.runner import first
from geejax.simulation.draws.generator import root_key
from geejax.simulation.draws.methods import Method
from geejax.simulation.draws.sampling import Sampler
from geejax.simulation.draws.target import Target
from geejax.tensors.blocks import joined_tiles

MATCHED_ROWS = 40_000  # drawn for each trial value of the correlation
HALVINGS = 8

ByLevel = Float[np.ndarray, "n J K"]


def _of_tiles(pieces: Pieces) -> tuple[tuple[Array, Array], ...]:
    model, data, beta = pieces.whitened.model, pieces.whitened.data, pieces.whitened.theta["mean"]
    assert isinstance(family := model.family, Categorical)
    return data.map(lambda block: (family.means(model.link, block, beta), family.indicators(block)))


def _blocks(solved: Solved) -> list[list[ByLevel]]:
    """Each block's probabilities and indicators, with its tiles side by side."""
    blocks = first(solved.evaluate([_of_tiles])[0])
    return [[joined_tiles(a).swapaxes(0, 1) for a in block] for block in blocks]


def _agreement(ordered: bool, shares: ByLevel, seen: Float[np.ndarray, "R n J K"]) -> float:
    """Σ of the products of two rows' residuals: by rank if the levels have one, else by level."""
    if ordered:
        residuals = (seen * (2 * shares.cumsum(1) - shares - 1)).sum(2, keepdims=True)
    else:
        residuals = seen - shares * seen.sum(2, keepdims=True)
    return float((residuals.sum(1) ** 2).sum() - (residuals**2).sum()) / len(seen)


def _sampler(method: Method, shares: ByLevel, rho: float) -> Sampler:
    corr = np.where(np.eye(len(shares)), 1, rho)[..., None]
    return Sampler(method, Target(shares, shares * (1 - shares), corr))


def samplers(solved: Solved, null: Solved, method: Method) -> tuple[list[Sampler], str]:
    """The null fit's probabilities, and the correlation that gives the full fit its residuals."""
    family, blocks = solved.model.family, _blocks(solved)
    observed = sum(_agreement(family.ordered, shares, seen[None]) for shares, seen in blocks)
    count = -(-MATCHED_ROWS // int(sum(seen.sum() for _, seen in blocks)))

    def expected(rho: float, shares: ByLevel, seen: ByLevel) -> float:
        drawn = _sampler(method, shares, rho).draws(seen.shape[2], root_key(0), count)
        at_level = drawn.swapaxes(1, 2)[:, :, None] == np.arange(len(family.levels))[:, None]
        return _agreement(family.ordered, shares, at_level * seen.sum(1, keepdims=True))

    low, high = 0.0, 1.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_below = sum(expected(middle, *block) for block in blocks) < observed
        low, high = (middle, high) if is_below else (low, middle)
    about = f"exchangeable at {low:.2f} among the normal draws, which matches the fit's residuals"
    return [_sampler(method, shares, low) for shares, _ in _blocks(null)], about
