"""GEE with explicit n×n matrices in NumPy. It shares no code with the engine.

Links are canonical, so the mean's slope is its variance. Correlations are linear in α.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Function = Callable[[np.ndarray], np.ndarray]

FAMILIES: dict[str, tuple[Function, Function]] = {  # the mean, and its variance
    "binomial": (lambda eta: 1 / (1 + np.exp(-eta)), lambda mean: mean * (1 - mean)),
    "poisson": (np.exp, lambda mean: mean),
}
FLOOR = 0.05  # a rescue shrinks an indefinite correlation until this is its smallest eigenvalue


class Estimates(NamedTuple):
    beta: Float[np.ndarray, "R p"]
    phi: Float[np.ndarray, "R 1"]
    alpha: Float[np.ndarray, "R q"]


@dataclass(frozen=True)
class Dense:
    """R data sets under one model, whose `corr` is exchangeable or unstructured."""

    y: Float[np.ndarray, "R K n"]
    x: Float[np.ndarray, "#R K n p"]
    mask: Bool[np.ndarray, "#R #K n"]
    family: str
    corr: str

    @property
    def _pair_design(self) -> Float[np.ndarray, "pairs q"]:
        count = self.y.shape[2] * (self.y.shape[2] - 1) // 2
        return np.ones((count, 1)) if self.corr == "exchangeable" else np.eye(count)

    def _pairs(self, values: Float[np.ndarray, "R K n"]) -> Float[np.ndarray, "R K pairs"]:
        j, k = np.triu_indices(values.shape[2], 1)
        return values[..., j] * values[..., k]

    def _rows(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the standard deviations."""
        inverse_link, variance = FAMILIES[self.family]
        mean = inverse_link((self.x * beta[:, None, None]).sum(3))
        return (self.y - mean) * self.mask, np.sqrt(variance(mean))

    def _moments(self, beta: np.ndarray) -> Estimates:
        pearson = np.divide(*self._rows(beta))
        present = np.broadcast_to(self.mask, pearson.shape)
        phi = ((pearson**2).sum((1, 2)) / present.sum((1, 2)))[:, None]
        sums, counts = (self._pairs(a).sum(1) @ self._pair_design for a in (pearson, present))
        return Estimates(beta, phi, sums / counts / phi)

    def _whitener(self, alpha: np.ndarray) -> Float[np.ndarray, "R K n n"]:
        """L⁻¹, where L Lᵀ is each cluster's correlation matrix."""
        n = self.y.shape[2]
        upper = np.zeros((len(alpha), 1, n, n))
        upper[:, 0, *np.triu_indices(n, 1)] = alpha @ self._pair_design.T
        off = (upper + upper.mT) * self.mask[..., None] * self.mask[..., None, :]
        lowest = np.linalg.eigvalsh(off).min((1, 2))
        shrink = np.divide(FLOOR - 1, lowest, out=np.ones(len(off)), where=lowest <= -1)
        return np.linalg.inv(np.linalg.cholesky(np.eye(n) + shrink[:, None, None, None] * off))

    def _whitened(self, at: Estimates, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The design at `at`, and the residuals at `beta`, in which GEE is least squares."""
        whitener, spread = self._whitener(at.alpha), self._rows(at.beta)[1]
        design = whitener @ (self.x * (spread * self.mask)[..., None])
        return design, whitener @ (self._rows(beta)[0] / spread)[..., None]

    def solve(self) -> Estimates:
        """By Fisher scoring, under independence until that has settled."""
        beta, independent = np.zeros((len(self.y), self.x.shape[3])), True
        for _ in range(200):
            at = self._moments(beta)
            held = at._replace(alpha=0 * at.alpha) if independent else at
            design, residual = (_stacked(a) for a in self._whitened(held, beta))
            step = np.linalg.solve(design.mT @ design, design.mT @ residual)[..., 0]
            if np.abs(step).max() < 1e-11 and not independent:
                return at
            beta = beta + step / np.abs(step).max(1, keepdims=True).clip(min=1)
            independent &= np.abs(step).max() > 0.1
        raise ArithmeticError("The dense answer did not converge.")

    def sandwich(self, at: Estimates, power: float = 0) -> Float[np.ndarray, "R p p"]:
        """With the residuals times (I − H_i) to this power: 0 is robust, −½ kc and −1 md."""
        design, residual = self._whitened(at, at.beta)
        bread = np.linalg.inv(_stacked(design).mT @ _stacked(design))
        if power:
            leverage, vectors = np.linalg.eigh(design @ bread[:, None] @ design.mT)
            residual = vectors @ ((1 - leverage[..., None]) ** power * (vectors.mT @ residual))
        shifts = (design * residual).sum(2) @ bread
        return shifts.mT @ shifts

    def joint(self, at: Estimates) -> Float[np.ndarray, "R d d"]:
        """The sandwich of β, φ and α (Yan and Fine), with its slope from complex steps."""

        def scores(flat: np.ndarray) -> Float[np.ndarray, "R K d"]:
            beta, phi, alpha = np.split(flat, at.beta.shape[1] + np.arange(2), 1)
            design, residual = self._whitened(at, beta)
            pearson, phi = np.divide(*self._rows(beta)), phi[:, None]
            rho = (alpha @ self._pair_design.T)[:, None] * self._pairs(self.mask)
            second = (pearson**2 - phi * self.mask).sum(2, keepdims=True)
            third = (self._pairs(pearson) / phi - rho) @ self._pair_design
            return np.concatenate([(design * residual).sum(2), second, third], 2)

        flat = np.hstack(at)
        steps = [scores(flat + 1e-30j * unit).imag.sum(1) for unit in np.eye(flat.shape[1])]
        shifts = np.linalg.solve(np.stack(steps, 2) / 1e-30, scores(flat).mT)
        return shifts @ shifts.mT


def _stacked(blocks: Float[np.ndarray, "R K n m"]) -> Float[np.ndarray, "R rows m"]:
    return blocks.reshape(len(blocks), -1, blocks.shape[3])
