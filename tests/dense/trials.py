"""Cluster trials and dropout in plain dense NumPy, written from their definitions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from helpers import close, together

import geejax
from dense.model import LINKS, VARIANCES, derivative, parameters

STRUCTURES = {
    "nested": geejax.nested("period"),
    "deep": geejax.nested("team", "person"),
    "decay": geejax.decay("period"),
    "block_exchangeable": geejax.block_exchangeable("period", "person"),
    "proportional_decay": geejax.proportional_decay("period", "person"),
}


def matrix(name, alpha, rows, diagonal=1):
    """One cluster's R. With `diagonal=None`, a row stands for several people."""

    def apart(column):
        values = rows[column].to_numpy()
        return np.abs(values[:, None] - values)

    def by_name():
        if name in ("independence", "exchangeable"):
            return np.full((len(rows),) * 2, alpha[0] if len(alpha) else 0.0)
        if name == "deep":
            return np.where(apart("team"), alpha[0], np.where(apart("person"), alpha[1], alpha[2]))
        lag = apart("period")
        if name == "ar1":
            return alpha[0] ** lag
        if name == "nested":
            return np.where(lag, alpha[0], alpha[1])
        if name == "decay":
            return alpha[0] * alpha[1] ** lag
        if name == "block_exchangeable":
            return np.where(apart("person"), np.where(lag, alpha[1], alpha[0]), alpha[2])
        return np.where(apart("person"), alpha[0], 1) * alpha[1] ** lag

    return by_name() if diagonal is None else np.where(np.eye(len(rows)), diagonal, by_name())


@dataclass
class Trial:
    """A dense fit from a frame with the columns cluster and period. Rows are in their order.

    `trials` makes each row a total. `staying` holds the dropout model's terms, where "lag"
    is the previous outcome.
    """

    data: pd.DataFrame
    outcome: str
    terms: list
    corr: str
    family: str = "gaussian"
    fixed_scale: float | None = None
    prentice: bool = False
    maee: bool = False
    trials: str | None = None
    staying: list | None = None
    by_cluster: bool = False
    weight: str | None = None

    def __post_init__(self):
        self.rows = [own for _, own in self.data.groupby("cluster")]
        self.p, self.r = len(self.terms) + 1, int(self.fixed_scale is None)
        self.link = LINKS[
            {"gaussian": "identity", "binomial": "logit", "poisson": "log"}[self.family]
        ]
        self.weights = [own[self.weight].iloc[0] if self.weight else 1.0 for own in self.rows]
        self.omega = [np.ones(len(own)) for own in self.rows]
        if self.staying is not None:
            self.fit_dropout()
        self.x = [np.c_[np.ones(len(own)), own[self.terms]] for own in self.rows]
        self.y = [own[self.outcome].fillna(0).to_numpy() for own in self.rows]
        self.known = {}

    def fit_dropout(self):
        parts = []
        for own in self.rows:
            own = own.assign(lag=own[self.outcome].shift())
            risk = own[own["lag"].notna()]
            parts.append(
                (np.c_[np.ones(len(risk)), risk[self.staying]], risk[self.outcome].notna())
            )
        x, stays = (np.concatenate(part) for part in zip(*parts, strict=True))
        weight = np.repeat(self.weights, [len(own) for own, _ in parts])
        self.dropout_coef = np.zeros(x.shape[1])
        for _ in range(20):
            chance = LINKS["logit"](x @ self.dropout_coef)
            information = (x.T * weight * chance * (1 - chance)) @ x
            self.dropout_coef += np.linalg.solve(information, x.T @ (weight * (stays - chance)))
        scores = []
        for i, (x, stays) in enumerate(parts):
            chance, stays = LINKS["logit"](x @ self.dropout_coef), stays.to_numpy()
            scores.append(x.T @ (stays - chance))
            if self.by_cluster:
                self.rows[i] = self.rows[i].dropna(subset=self.outcome)
                self.omega[i] = np.full(
                    len(self.rows[i]), 1 / np.where(stays, chance, 1 - chance).prod()
                )
            else:
                self.omega[i][1:] = 0
                self.omega[i][1 : 1 + len(x)] = stays / np.cumprod(chance)
        self.dropout_scores = np.array(scores)

    def parts(self, i, theta):
        """Remembered, since derivatives of derivatives come to the same points many times."""
        key = i, theta.tobytes()
        if key not in self.known:
            self.known[key] = self.parts_at(i, theta)
        return self.known[key]

    def parts_at(self, i, theta):
        """μ, e, the rows' standard deviations at φ = 1, φ, and R."""
        own = self.rows[i]
        beta, gamma, alpha = np.split(theta, [self.p, self.p + self.r])
        mean = self.link(self.x[i] @ beta)
        m = own[self.trials].to_numpy() if self.trials else np.ones(len(own))
        corr = matrix(self.corr, alpha, own, None if self.trials else 1)
        if self.trials:
            corr = corr * np.sqrt(np.outer(m, m)) + np.diag(1 - np.diag(corr))
        e = self.y[i] / m - mean
        return (
            mean,
            e,
            np.sqrt(VARIANCES[self.family](mean) / m),
            self.fixed_scale or gamma[0],
            corr,
        )

    def gain(self, i, at):
        """D, and the weighted DᵀV⁻¹Ω."""
        _, _, spread, phi, corr = self.parts(i, at)
        slope = derivative(lambda v: self.parts(i, v)[0], at)[:, : self.p]
        solved = np.linalg.solve(phi * corr * np.outer(spread, spread), slope)
        return slope, self.weights[i] * solved.T * self.omega[i]

    def score(self, i, theta, at, bread=None):
        """With the `bread`, the scale and correlation take the residuals (I − H)⁻¹e."""
        slope, gain = self.gain(i, at)
        _, e, spread, phi, corr = self.parts(i, theta)
        mean, _, held, held_phi, rho = self.parts(i, at)
        earlier, inflation, weight = e, 1, self.weights[i] * self.omega[i]
        if bread is not None:
            earlier = np.linalg.solve(np.eye(len(e)) - slope @ bread @ gain, e)
            inflation = len(self.data) / (len(self.data) - self.p)
        j, k = np.triu_indices(len(e), 0 if self.trials else 1)
        variance = (held[j] * held[k]) ** -2 if self.trials else 1
        if self.prentice:
            skew = (1 - 2 * mean) / held
            variance = 1 + skew[j] * skew[k] * rho[j, k] - rho[j, k] ** 2
        z = earlier[j] * e[k] / (spread[j] * spread[k] * phi)
        rise = derivative(lambda v: self.parts(i, v)[4][j, k], at)[:, self.p + self.r :]
        second = weight @ (inflation * earlier * e / spread**2 - phi) / (2 * held_phi)
        third = (weight[k] * (z - corr[j, k]) / variance) @ rise
        return np.concatenate([gain @ e, [second][: self.r], third])

    def scores(self, theta):
        every, bread = range(len(self.rows)), None
        if self.maee:
            bread = np.linalg.inv(sum(g @ d for d, g in (self.gain(i, theta) for i in every)))
        return np.array([self.score(i, theta, theta, bread) for i in every])

    def imbalance(self, theta):
        """Each summed score, relative to the root of its clusters' squares."""
        scores = self.scores(theta)
        return np.abs(scores.sum(0)) / np.linalg.norm(scores, axis=0)

    def covariances(self, theta):
        """The joint `robust` and `md`."""
        every, scores = range(len(self.rows)), self.scores(theta)
        slopes = -np.array(
            [derivative(lambda v, i=i: self.score(i, v, theta), theta) for i in every]
        )
        if self.staying is not None:
            own = self.dropout_scores
            weighted = own * np.array(self.weights)[:, None]
            scores = scores - weighted @ np.linalg.solve(weighted.T @ own, own.T @ scores)
        found = {}
        for name, leave_out in (("robust", 0), ("md", 1)):
            shifts = np.linalg.solve(slopes.sum(0) - leave_out * slopes, scores[..., None])[..., 0]
            found[name] = shifts.T @ shifts
        return found


def check(fit, trial):
    """The fit solves the dense equations, and has their covariances."""
    theta, p = parameters(fit), len(fit.coef)
    assert fit.status == "converged"
    assert trial.imbalance(theta).max() < 1e-7
    covariances = trial.covariances(theta)
    for name, wanted in together(fit, covariances).items():
        close(fit.vcov(name), wanted[:p, :p], 1e-6)
    for name, wanted in together(fit, covariances, "all").items():
        close(fit.vcov(name, part="all"), wanted, 1e-6)
