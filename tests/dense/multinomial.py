"""Multinomial GEE in plain NumPy, on the levels' indicators, with one dense V for each cluster."""

import numpy as np


def cumulative_logit(coef, x, levels):
    """`x` has no intercept. Slopes may have a column for each cut."""
    cuts, slopes = coef[: levels - 1], coef[levels - 1 :].reshape(x.shape[1], -1)
    below = 1 / (1 + np.exp(x @ slopes - cuts))
    return np.diff(below, prepend=0, append=1)


def baseline_logit(coef, x, levels):
    odds = np.exp(np.c_[np.zeros(len(x)), x @ coef.reshape(levels - 1, -1).T])
    return odds / odds.sum(1, keepdims=True)


def derivative(function, at):
    """By complex steps, with the parameters on the last axis."""
    return np.stack([function(at + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(at))], -1)


def raked(kernel, rows, columns):
    for _ in range(150):
        kernel = kernel * (rows / kernel.sum(1))[:, None]
        kernel = kernel * (columns / kernel.sum(0))
    return kernel


def pieces(probabilities, coef, x, y, cluster, log_odds):
    """Each cluster's score and information. `log_odds` is the matrix A of every pair."""
    levels, scores, informations = len(log_odds), [], []
    shares = probabilities(coef, x, levels)
    slopes = derivative(lambda b: probabilities(b, x, levels), coef)
    for rows in (np.flatnonzero(cluster == label) for label in np.unique(cluster)):

        def covariance(j, k):
            joint = np.diag(shares[j]) if j == k else raked(np.exp(log_odds), shares[j], shares[k])
            return (joint - np.outer(shares[j], shares[k]))[1:, 1:]

        v = np.block([[covariance(j, k) for k in rows] for j in rows])
        d = slopes[rows, 1:].reshape(-1, len(coef))
        e = (np.eye(levels)[y[rows]] - shares[rows])[:, 1:].ravel()
        scores.append(d.T @ np.linalg.solve(v, e))
        informations.append(d.T @ np.linalg.solve(v, d))
    return np.array(scores), np.array(informations)


def uniform(strength, levels):
    return strength * np.outer(np.arange(levels), np.arange(levels))


def covariances(scores, informations, rows):
    (k, p), total = scores.shape, informations.sum(0)
    bread = np.linalg.inv(total)
    root = np.linalg.cholesky(bread)

    def sandwich(own):
        return bread @ np.transpose(own) @ own @ bread

    def rooted(u, f):
        values, vectors = np.linalg.eigh(np.eye(p) - root.T @ f @ root)
        return np.linalg.solve(root.T, vectors / np.sqrt(values) @ vectors.T @ root.T @ u)

    each = list(zip(scores, informations, strict=True))
    inflated = (rows - 1) / (rows - p) * k / (k - 1) * sandwich(scores)
    return {
        "model": bread,
        "robust": sandwich(scores),
        "md": sandwich([total @ np.linalg.solve(total - f, u) for u, f in each]),
        "kc": sandwich([rooted(u, f) for u, f in each]),
        "fg": sandwich([u / np.sqrt(1 - np.minimum(0.75, np.diag(f @ bread))) for u, f in each]),
        "mbn": inflated + min(0.5, p / (k - p)) * max(1, np.trace(inflated @ total) / p) * bread,
    }


def score_statistic(scores, informations, rows):
    bread = np.linalg.inv(informations.sum(0))
    shifts = scores @ bread @ rows.T
    return shifts.sum(0) @ np.linalg.solve(shifts.T @ shifts, shifts.sum(0))
