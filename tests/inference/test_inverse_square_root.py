"""The iteration that gives Kauermann and Carroll's correction in compiled batches."""

import jax
import numpy as np
from helpers import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from geejax.tensors import linalg

ROOT = quick_jit(lambda a: linalg.inverse_square_root(a, 1e-9))


@given(st.integers(0, 10**6), st.floats(-8.5, 0))
def test_it_is_the_principal_root_and_nan_only_where_that_is_singular(seed, least):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    spectra = np.c_[[10**least, 1e-10, 0, -0.1], np.tile([0.3, 0.9, 1], (4, 1))]
    with jax.enable_x64():
        found = np.asarray(ROOT(np.einsum("ij,kj,lj->ilk", vectors, spectra, vectors)))
    wanted = vectors * spectra[0] ** -0.5 @ vectors.T
    close(found[..., 0], wanted, 0, 1e-12 * 10 ** (-1.5 * least))
    assert np.isnan(found[..., 1:]).all()
