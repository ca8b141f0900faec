"""Whether many fits are roots of their equations, by dense NumPy with problems and clusters first.

It is written from the formulas, and shares no code with the engine.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dense.model import LINKS, VARIANCES, derivative

FLOOR = 0.05  # the least eigenvalue of a correlation that was shrunk
PERIOD = 3  # people in a period, under nested and decay


def slopes(function, at):
    """Each problem's derivative in its own parameters, which go on a last axis."""
    return derivative(lambda shift: function(at + shift), np.zeros(at.shape[1]))


def is_zero(scores):
    """For scores shaped (problems, clusters, d): each sum, beside the root of the squares."""
    return np.abs(scores.sum(1)) < 1e-5 * np.linalg.norm(scores, axis=1).clip(min=1e-2)


def _regular(matrices):
    """Which are finite, and the matrices with the identity in place of the others."""
    finite = np.isfinite(matrices).all((-2, -1))
    return finite, np.where(finite[..., None, None], matrices, np.eye(matrices.shape[-1]))


def mean_equation(design, residual, corr, present, shrunk, omega=1):
    """Whether R is valid and β a finite root, and the bread times DᵀV⁻¹. All is standardised."""
    identity = np.eye(corr.shape[-1])
    finite, corr = _regular(np.where(present[..., None] & present[..., None, :], corr, identity))
    lowest = np.linalg.eigvalsh(corr).min((1, 2))
    shrink = np.where(shrunk & (lowest < FLOOR - 1e-9), (1 - FLOOR) / (1 - lowest), 1)
    valid = finite.all(1) & ((lowest > 0) | shrunk)
    corr = identity + (valid * shrink)[:, None, None, None] * (corr - identity)
    gain = (np.linalg.solve(corr, design) * np.asarray(omega)[..., None]).mT
    scores, (regular, slope) = (
        (gain @ residual[..., None])[..., 0],
        _regular((gain @ design).sum(1)),
    )
    bread = np.linalg.pinv(slope, 1e-30)
    is_finite = np.abs(bread @ scores.sum(1)[..., None]).max((1, 2)) < 1e-4  # not under separation
    return valid & regular & is_zero(scores).all(1) & is_finite, bread[:, None] @ gain


def dropout_weights(y):
    """By observation, from the logistic model of staying on the outcome before."""
    seen, before = ~np.isnan(y), np.nan_to_num(y[..., :-1])
    x = np.stack([np.ones_like(before), before], -1) * seen[..., :-1, None]
    coef = np.zeros((len(y), 2))
    for _ in range(60):
        stay = LINKS["logit"](np.einsum("rknd,rd->rkn", x, coef))
        information = np.einsum("rkn,rkni,rknj->rij", stay * (1 - stay), x, x) + 1e-14 * np.eye(2)
        score = np.einsum("rkn,rknd->rd", seen[..., 1:] - stay, x)
        coef += np.linalg.solve(information, score[..., None])[..., 0]
    return seen / np.concatenate([np.ones_like(y[..., :1]), stay], -1).cumprod(-1).clip(min=1e-300)


def pattern(name, alpha, n):
    """Each pair's correlation, or its log odds ratio, shaped (problems, 1, n, n)."""
    lag, apart = (np.abs(np.subtract.outer(t, t)) for t in (np.arange(n), np.arange(n) // PERIOD))
    first, last = (alpha[:, j, None, None] for j in (0, -1))
    pair = np.zeros((n, n), int)
    pair[np.triu_indices(n, 1)] = range(n * (n - 1) // 2)
    patterns = {
        "exchangeable": lambda: first + 0 * lag,
        "ar1": lambda: first**lag,
        "unstructured": lambda: alpha[:, pair + pair.T],
        "nested": lambda: np.where(apart, first, last),
        "decay": lambda: first * last**apart,
    }
    return patterns[name]()[:, None]


def _cells(log_odds, left, right):
    """The chances of 11, 10, 01 and 00 in a binary pair."""
    odds = np.exp(log_odds)
    middle = 1 + (left + right) * (odds - 1)
    both = (
        2
        * odds
        * left
        * right
        / (middle + np.sqrt(middle**2 - 4 * odds * (odds - 1) * left * right))
    )
    return np.stack([both, left - both, right - both, 1 - left - right + both])


@dataclass
class Numeric:
    """Fits of outcomes that are numbers. `options` are those of `fit_batch`, beside these."""

    y: np.ndarray
    x: np.ndarray
    mask: np.ndarray
    family: str
    link: str
    corr: str
    options: dict

    def _rows(self, beta, gamma):
        """The means, and the design and residuals over the standard deviations at φ = 1."""

        def means(beta):
            return LINKS[self.link](
                np.einsum("rknp,rp->rkn", self.x, beta) * self.mask - ~self.mask
            )

        mean, people = np.where(self.mask, means(beta), 0.5), self.options.get("trials", 1)
        if self.family == "negative-binomial":
            variance = mean + gamma[..., None] * mean**2
        else:
            variance = VARIANCES[self.family](mean) / people
        root = self.mask / np.sqrt(variance)
        return (
            mean,
            slopes(means, beta) * root[..., None],
            np.nan_to_num(self.y / people - mean, nan=0) * root,
        )

    def _correlations(self, alpha, mean):
        n = self.y.shape[2]
        corr, identity = pattern(self.corr, alpha, n), np.eye(n)
        if "association" in self.options:
            left, right = mean[..., None], mean[..., None, :]
            corr = _cells(corr, left, right)[0] - left * right
            corr = corr / np.sqrt(left * (1 - left) * right * (1 - right))
        if "aggregated" in self.options:
            root = np.sqrt(self.options["trials"])
            return identity + (root[..., None] * root[..., None, :] - identity) * corr
        return np.where(identity, 1, corr)

    def _pair_scores(self, alpha, mean, earlier, later, omega):
        """Each cluster's score for α, from standardised residuals."""
        n, is_total = self.y.shape[2], "aggregated" in self.options
        weight = np.triu(self.mask[..., None] * (omega * self.mask)[..., None, :], 1 - is_total)
        if "association" in self.options:
            cells = _cells(pattern(self.corr, alpha, n), mean[..., None], mean[..., None, :])
            observed = (2 * (1 - self.y[..., None]) + 1 - self.y[..., None, :]).astype(int)
            chance = np.take_along_axis(cells, observed[None], 0)[0]
            misses = np.where(observed % 3, -1, 1) / chance / (1 / cells).sum(0)
            return (weight * misses).sum((2, 3))[..., None]
        if is_total:
            variance = mean * (1 - mean) / self.options["trials"]
            weight = weight * variance[..., None] * variance[..., None, :]
        misses = earlier[..., None] * later[..., None, :] - self._correlations(alpha, mean)
        rise = slopes(lambda alpha: self._correlations(alpha, mean), alpha)
        return ((weight * misses)[..., None] * rise).sum((2, 3))

    @np.errstate(all="ignore")
    def solved(self, beta, gamma, alpha, shrunk):
        """A shrunk correlation's own equation is excused, and so is a parameter at its bound."""
        mean, design, residual = self._rows(beta, gamma)
        omega = (
            dropout_weights(np.where(self.mask, self.y, np.nan))
            if "dropout" in self.options
            else 1.0 * self.mask
        )
        corr = self._correlations(alpha, mean)
        holds, moves = mean_equation(design, residual, corr, self.mask, shrunk, omega)
        earlier, inflation, rows = residual, 1, self.mask.sum((1, 2), keepdims=True)
        if self.options.get("moments") == "maee":
            rest = _regular(np.eye(self.y.shape[2]) - design @ moves)[1]
            earlier, inflation = (
                (np.linalg.pinv(rest, 1e-30) @ residual[..., None])[..., 0],
                rows / (rows - beta.shape[1]),
            )
        has_scale = gamma.size and self.family != "negative-binomial"
        phi = gamma[..., None] if has_scale else 1
        if gamma.size:
            excess = (omega * (inflation * earlier * residual / phi - 1)).sum(2, keepdims=True)
            holds &= is_zero(excess)[:, 0] | ((gamma[:, 0] == 0) & (excess.sum((1, 2)) < 0))
        zero = is_zero(self._pair_scores(alpha, mean, earlier / phi, residual, omega))
        zero[:, -1] |= (self.corr == "decay") & (np.abs(alpha[:, -1]) > 10 - 1e-6)
        return holds & (zero.all(1) | shrunk)


def _raked(kernel, rows, columns):
    for _ in range(10**5):
        kernel = kernel * (rows / kernel.sum(-1).clip(min=1e-300))[..., None]
        kernel = kernel * (columns / kernel.sum(-2).clip(min=1e-300))[..., None, :]
        if not (np.abs(kernel.sum(-1) - rows) > 1e-11).any():
            break
    return kernel


@dataclass
class Levels:
    """Fits of three levels: cumulative logits with one local odds ratio, or baseline logits."""

    y: np.ndarray
    x: np.ndarray
    mask: np.ndarray
    family: str

    def _shares(self, beta):
        if self.family == "ordinal":
            eta = (
                beta[:, None, None, :2]
                - np.einsum("rknp,rp->rkn", self.x[..., 1:], beta[:, 2:])[..., None]
            )
            return np.diff(LINKS["logit"](eta), prepend=0, append=1)
        odds = np.exp(np.einsum("rknp,rap->rkna", self.x, beta.reshape(len(beta), 2, -1)))
        return np.insert(odds, 0, 1, -1) / (1 + odds.sum(-1, keepdims=True))

    def _is_most_likely(self, beta, shares, seen):
        """Independent baseline logits need no inverse variance, which a share near 1 would lose."""
        x = self.x * self.mask[..., None]
        scores = np.einsum("rkna,rknp->rkap", (seen - shares)[..., 1:], x).reshape(*x.shape[:2], -1)
        own = (shares[..., None] * (np.eye(3) - shares[..., None, :]))[..., 1:, 1:]
        slope = np.einsum("rknab,rkni,rknj->raibj", own, x, x).reshape(*beta.shape, -1)
        step = np.linalg.pinv(slope, 1e-30) @ scores.sum(1)[..., None]
        return is_zero(scores).all(1) & (np.abs(step).max((1, 2)) < 1e-4)

    @np.errstate(all="ignore")
    def solved(self, beta, gamma, alpha, shrunk):
        (count, clusters, n), scores = self.y.shape, np.outer(range(3), range(3))
        shares, seen = self._shares(beta), np.eye(3)[self.y.astype(int)] * self.mask[..., None]
        if self.family == "nominal":
            return self._is_most_likely(beta, shares, seen)
        kernel = np.exp(alpha.sum(1)[:, None, None] * scores)
        own = shares[..., None] * (np.eye(3) - shares[..., None, :])
        finite, own = _regular(np.where(self.mask[..., None, None], own[..., 1:, 1:], np.eye(2)))
        values, vectors = np.linalg.eigh(own)
        whitener = self.mask[..., None, None] * vectors.mT / np.sqrt(values)[..., None]
        corr, excess = np.zeros((count, clusters, n, 2, n, 2)), []
        for j, k in combinations(range(n), 2):
            left, right = shares[:, :, j], shares[:, :, k]
            between = _raked(kernel[:, None], left, right) - left[..., None] * right[..., None, :]
            corr[:, :, j, :, k] = whitener[:, :, j] @ between[..., 1:, 1:] @ whitener[:, :, k].mT
            table = seen[:, :, j].mT @ seen[:, :, k]
            excess.append(
                ((table - _raked(kernel, table.sum(2), table.sum(1))) * scores).sum((1, 2))
            )
        corr = corr.reshape(count, clusters, 2 * n, 2 * n)
        design = (whitener @ slopes(self._shares, beta)[..., 1:, :]).reshape(
            count, clusters, 2 * n, -1
        )
        residual = (whitener @ (seen - shares)[..., 1:, None]).reshape(count, clusters, -1)
        arrays = (design, residual, np.eye(2 * n) + corr + corr.mT, self.mask.repeat(2, 2))
        holds = mean_equation(*arrays, shrunk)[0] & finite.all((1, 2))
        return holds & (np.abs(np.sum(excess, 0)) < 1e-5)
