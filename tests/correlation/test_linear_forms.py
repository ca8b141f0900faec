"""The linear-time forms of exchangeable and AR(1), against the dense default."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from geejax.correlation.autoregressive import Autoregressive
from geejax.correlation.exchangeable import Exchangeable
from geejax.correlation.structure import Residuals, Structure
from geejax.tensors.blocks import Layout


def _forms(structure, alpha, e, layout):
    """What a structure computes in O(n), and what the dense default gives."""
    results = []
    for kind in (type(structure), Structure):
        factor = kind.factor(structure, alpha, jnp.ones(()), layout, 6)
        equation = kind.equation(structure, alpha, alpha, Residuals(e, jnp.ones((1, 3))), layout)
        results.append(
            (factor.solve(e[None]), (factor.whiten(e[None]) ** 2).sum(), factor.log_det, *equation)
        )
    return results


@cache
def compiled(structure):
    return quick_jit(partial(_forms, structure))


@pytest.mark.parametrize("structure", [Exchangeable(), Autoregressive()])
@given(seed=st.integers(0, 10**6), alpha=st.floats(-0.18, 0.97).filter(lambda a: abs(a) > 1e-6))
def test_each_linear_form_equals_the_dense_one(structure, seed, alpha):
    rng = np.random.default_rng(seed)
    mask = np.arange(6)[:, None] < rng.integers(1, 7, 3)
    layout = Layout(mask, rng.integers(1, 4, (6, 3)).cumsum(0) * 1.0)
    with jax.enable_x64():
        fast, slow = compiled(structure)(np.array([alpha]), rng.normal(size=(6, 3)) * mask, layout)
    for found, wanted in zip(fast, slow, strict=True):
        close(found, wanted)
