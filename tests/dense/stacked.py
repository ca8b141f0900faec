"""The sandwich of any stacked scores, with slopes by complex steps."""

import numpy as np


def sandwich(scores, theta):
    """From a function that gives the clusters' scores."""
    steps = [scores(theta + 1e-30j * unit).sum(0).imag / 1e-30 for unit in np.eye(len(theta))]
    moves = np.linalg.solve(np.transpose(steps), scores(theta).T)
    return moves @ moves.T


def by_cluster(data, rows):
    return (data["id"].unique()[:, None] == data["id"].to_numpy()) @ np.transpose(rows)
