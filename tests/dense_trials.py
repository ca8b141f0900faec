"""The correlations of cluster trials as plain matrices, written from their definitions."""

import numpy as np

import geejax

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
