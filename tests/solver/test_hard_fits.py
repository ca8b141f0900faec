"""On awkward problems, every fit that claims to have converged is a root."""

import hard_problems
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::geejax.GeeWarning")


@pytest.mark.parametrize(
    "name", ["log link", "identity link", "negative correlation", "unstructured, gamma"]
)
def test_every_converged_fit_solves_the_dense_equations(name):
    arrays = hard_problems.draw(name, 50)
    batch = hard_problems.fit(name, *arrays)
    assert all(hard_problems.verified(name, batch, *arrays))
    assert batch.converged.mean() > 0.6 and np.isnan(batch.coef[~batch.converged]).all()
