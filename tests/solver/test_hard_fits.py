"""On awkward problems, every fit that claims to have converged is a root."""

from types import SimpleNamespace

import hard_problems
import numpy as np
import pytest
from scipy.linalg import toeplitz

pytestmark = pytest.mark.filterwarnings("ignore::geejax.GeeWarning")


@pytest.mark.parametrize(
    "name",
    [
        "log link",
        "identity link",
        "negative correlation",
        "unstructured, gamma",
        "totals",
        "ordinal",
    ],
)
def test_every_converged_fit_solves_the_dense_equations(name):
    arrays = hard_problems.draw(name, 50)
    batch = hard_problems.fit(name, *arrays)
    assert all(hard_problems.verified(name, batch, *arrays))
    assert batch.converged.mean() > 0.6 and np.isnan(batch.coef[~batch.converged]).all()
    parts = {
        part: getattr(batch, part) for part in ("converged", "status", "scale_coef", "_solved")
    }
    assert not any(
        hard_problems.verified(name, SimpleNamespace(coef=batch.coef + 1e-3, **parts), *arrays)
    )


def test_a_valid_correlation_below_the_floor_is_not_shrunk():
    name = "high correlation"
    arrays = [values[188:] for values in hard_problems.draw(name, 189)]
    batch = hard_problems.fit(name, *arrays)
    assert batch.status.tolist() == ["rescued-damping"]
    assert hard_problems.verified(name, batch, *arrays) == [True]
    assert np.linalg.eigvalsh(toeplitz(batch.corr_coef[0] ** np.arange(5)))[0] < 0.02
