"""Code that calls LAPACK keeps its values and derivatives, and never passes it a stack."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from geejax.user_functions.lapack import singly

BASE = np.array([[2.0, 0.5, 0.1], [0.5, 3.0, 0.2], [0.1, 0.2, 5.0]])
POINTS = np.linspace(0.1, 0.9, 7)


def everything(a):
    matrix = BASE + a * jnp.eye(3)
    looped = lax.fori_loop(0, 2, lambda _, m: jnp.linalg.inv(m + BASE), matrix)
    chosen = lax.cond(a > 0.5, jnp.linalg.cholesky, lambda m: jnp.linalg.qr(m)[1], matrix)
    spectra = jnp.linalg.eigvalsh(matrix) + jnp.linalg.svd(matrix, compute_uv=False)
    return looped.sum() + chosen.sum() + (spectra**2).sum() + jnp.linalg.slogdet(matrix)[1]


def stacked_calls(function, platform):
    module = jax.export.export(jax.jit(function), platforms=[platform])(POINTS).mlir_module()
    return re.findall(r"custom_call @(?:lapack|cusolver).*: \(tensor<7x", module)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, lambda f: jax.grad(jax.jacfwd(f))])
def test_only_a_cpu_loops(transform):
    safe = jax.vmap(transform(partial(singly, everything)))
    with jax.enable_x64():
        assert stacked_calls(jax.vmap(transform(everything)), "cpu")
        assert not stacked_calls(safe, "cpu")
        assert stacked_calls(safe, "cuda")


def test_values_and_slopes_are_those_of_numpy():
    def log_det(a):
        return singly(
            lambda: jnp.log(jnp.linalg.eigvalsh(jnp.linalg.inv(BASE + a * np.eye(3)))).sum()
        )

    with jax.enable_x64():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_det)))(POINTS)
    shifted = np.linalg.eigvalsh(BASE) + POINTS[:, None]
    assert_allclose(values, -np.log(shifted).sum(1), 1e-12)
    assert_allclose(slopes, -(1 / shifted).sum(1), 1e-12)
