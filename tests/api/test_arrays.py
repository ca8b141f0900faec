"""`fit_arrays` under JAX's transformations."""

import jax
import numpy as np
import pytest
from helpers import BINARY, as_frame, close, fit, quick_jit, stack
from samples.dropout import DROPOUT, dropout_arrays, fit_dropout

import geejax


def test_derivatives_of_the_array_fit():
    y, x = stack(2)
    single = fit(as_frame(y[0], x), "y ~ arm + x")

    def coef(y, weights):
        return geejax.fit_arrays(y, x, cluster_weights=weights, **BINARY, tol=1e-11).coef

    with pytest.raises(geejax.GeeError, match="enable_x64"):
        coef(y[0], None)
    with jax.enable_x64():
        by_y, by_weight = map(np.asarray, quick_jit(jax.jacrev(coef, (0, 1)))(y[0], np.ones(20)))
        close(jax.vmap(coef, (0, None))(y, None)[0], single.coef)
    close(by_weight @ by_weight.T, single.vcov("robust-observed"))
    y[0, 3, 2] = abs(y[0, 3, 2] - 1e-6)
    moved = fit(as_frame(y[0], x), "y ~ arm + x").coef - single.coef
    close(moved * (1e6 if y[0, 3, 2] < 0.5 else -1e6), by_y[:, 3, 2], 1e-3)


def test_derivatives_pass_through_the_dropout_model():
    y, x, options = dropout_arrays()

    def effect(y):
        return geejax.fit_arrays(y, x, columns={"arm": x[..., 1]}, **options).coef[1]

    with jax.enable_x64():
        slope = np.asarray(quick_jit(jax.grad(effect))(y))
    ends = [
        fit_dropout(DROPOUT.assign(score=DROPOUT["score"] + h * (DROPOUT.index == 9)))
        for h in (-1e-4, 1e-4)
    ]
    close(slope[2, 1], (ends[1].coef["arm"] - ends[0].coef["arm"]) / 2e-4, 1e-5)
