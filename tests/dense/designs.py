"""The correlation matrices of cluster trials, written out pair by pair."""

import numpy as np

import geejax

STRUCTURES = {
    "exchangeable": "exchangeable",
    "nested": geejax.nested("period"),
    "decay": geejax.decay("period"),
    "block_exchangeable": geejax.block_exchangeable("period", "person"),
    "proportional_decay": geejax.proportional_decay("period", "person"),
}


def matrix(name, alpha, periods, people):
    """Rows go period by period."""
    period, person = np.indices((periods, people)).reshape(2, -1)
    lag, same = np.abs(period[:, None] - period), person[:, None] == person
    pairs = {
        "exchangeable": lambda: alpha[0] + 0 * lag,
        "nested": lambda: np.where(lag == 0, alpha[1], alpha[0]),
        "decay": lambda: alpha[0] * alpha[1] ** lag,
        "block_exchangeable": lambda: np.select([lag == 0, same], [alpha[0], alpha[2]], alpha[1]),
        "proportional_decay": lambda: np.where(same, 1, alpha[0]) * alpha[1] ** lag,
    }[name]()
    return np.where(np.eye(len(lag)), 1, pairs)


def wedge(clusters, periods, people):
    """`arm` and `period`, shaped (clusters, rows)."""
    period = np.tile(np.arange(periods).repeat(people), (clusters, 1))
    return 1.0 * (period > np.arange(clusters)[:, None] % (periods - 1)), period
