"""The linear-time structures of cluster trials, against their dense matrices."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from dense.trials import STRUCTURES, matrix
from helpers import close, quick_jit
from hypothesis import given
from hypothesis import strategies as st

from geejax.correlation.structure import Residuals
from geejax.data.schedule import Schedule
from geejax.tensors.blocks import Layout

CLUSTERS, ROWS = 3, 14
WEIGHTS = np.array([1, 0, 2.5])


@cache
def bound(name, shared):
    """Shuffled rows of an open cohort, whose clusters miss some periods."""
    rng = np.random.default_rng(1)
    picks = [rng.permutation(20)[:ROWS] for _ in range(CLUSTERS)]
    pick = np.concatenate([picks[0]] * CLUSTERS if shared else picks)
    period = np.array([0, 1, 3, 4])[pick % 4]
    frame = pd.DataFrame({"period": period, "person": pick // 4, "team": pick // 8})
    schedule = Schedule(np.repeat(np.arange(CLUSTERS), ROWS), pd.RangeIndex(CLUSTERS), None)
    binding = STRUCTURES[name].bind(schedule, frame)
    structure = binding.structure

    def laid(values):
        turned = np.swapaxes(values.reshape(*values.shape[:-1], CLUSTERS, ROWS), -1, -2)
        return turned[..., : 1 if shared else None]

    time = None if binding.time is None else laid(binding.time)

    @quick_jit
    def parts(alpha, shrink, mask, v):
        layout = Layout(mask=mask, time=time, labels=laid(binding.labels))
        factor = structure.factor(alpha, shrink, layout, ROWS)
        identity = np.eye(ROWS)[:, :, None] * mask[None]

        def excess(at):
            return structure.excess(at, layout, ROWS, 0.0)

        return {
            "white": factor.whiten(identity),
            "solved": factor.solve(identity),
            "log_det": factor.log_det,
            "diagonal": factor.inverse_diagonal(),
            "matrix": structure.matrix(alpha, shrink, layout, ROWS),
            "excess": jax.jvp(excess, (alpha,), (np.ones(len(alpha)),)),
            "equation": structure.equation(
                alpha, alpha, Residuals(v * mask, WEIGHTS[None]), layout
            ),
        }

    return frame, structure.size, parts


def evaluated(name, shared, alpha, shrink, mask, v):
    frame, size, parts = bound(name, shared)
    with jax.enable_x64():
        found = jax.tree.map(np.asarray, parts(alpha[:size], shrink, mask, v))
    rows = [frame[k * ROWS : (k + 1) * ROWS][mask[:, k]] for k in range(CLUSTERS)]
    return found, rows, alpha[:size]


@pytest.mark.parametrize(
    ("name", "shared"),
    [(name, False) for name in STRUCTURES] + [("deep", True), ("proportional_decay", True)],
)
@given(seed=st.integers(0, 10**6), shrink=st.sampled_from([1.0, 0.6]))
def test_factor_and_equation_match_the_dense_matrix(name, shared, seed, shrink):
    rng = np.random.default_rng(seed)
    mask, v = rng.random((ROWS, CLUSTERS)) < 0.75, rng.normal(size=(ROWS, CLUSTERS))
    found, rows, alpha = evaluated(name, shared, rng.uniform(-0.1, 0.45, 4), shrink, mask, v)
    score, information = 0, 0
    for k, (own, weight) in enumerate(zip(rows, WEIGHTS, strict=True)):
        full, seen, eye = matrix(name, alpha, own), mask[:, k], np.eye(len(own))
        wanted = eye + shrink * (full - eye)
        close(found["matrix"][..., k][np.ix_(seen, seen)], wanted)
        pairs = np.triu_indices(len(own), 1)
        steps = [matrix(name, alpha + 1e-30j * unit, own) for unit in np.eye(len(alpha))]
        slope = np.array([step.imag[pairs] * 1e30 for step in steps])
        score += weight * slope @ (np.outer(v[seen, k], v[seen, k]) - full)[pairs]
        information += weight * slope @ slope.T
        if np.linalg.eigvalsh(wanted)[0] < 0:
            assert np.isnan(found["log_det"][k])
            continue
        inverse = np.zeros((ROWS, ROWS))
        inverse[np.ix_(seen, seen)] = np.linalg.inv(wanted)
        white = found["white"][..., k]
        close(white @ white.T, inverse)
        assert not white[:, ~seen].any()
        close(found["solved"][..., k], inverse)
        close(found["log_det"][k], np.linalg.slogdet(wanted)[1])
        close(found["diagonal"][seen, k], np.diag(inverse)[seen])
    close(found["equation"][0], score)
    close(found["equation"][1], information)


@pytest.mark.parametrize("name", STRUCTURES)
def test_excess_is_the_least_eigenvalue_with_its_slope(name):
    everyone = np.ones((ROWS, CLUSTERS), bool)
    alpha = np.array([-0.3, 0.6, 0.1, 0.2])
    found, rows, alpha = evaluated(name, False, alpha, 1.0, everyone, everyone * 1.0)

    def gaps(at):
        return np.array([1 - np.linalg.eigvalsh(matrix(name, at, own))[0] for own in rows])

    close(found["excess"][0], gaps(alpha), 1e-6)
    close(found["excess"][1], (gaps(alpha + 1e-6) - gaps(alpha - 1e-6)) / 2e-6, 1e-4, 1e-5)


def test_a_valid_matrix_is_factored_though_a_cell_alone_is_not():
    """Less the cluster's share, the largest cell's block is indefinite."""
    frame = bound("nested", False)[0][:ROWS]
    largest = frame["period"].value_counts().index[0]
    seen = ((frame["period"] == largest) | ~frame["period"].duplicated()).to_numpy()
    size = (frame["period"] == largest).sum()
    alpha = np.array([0.1 + 0.9 / size + 0.02, 0.1])
    mask = np.tile(seen[:, None], CLUSTERS)
    found, rows, _ = evaluated("nested", False, alpha, 1.0, mask, mask * 1.0)
    close(
        found["solved"][..., 0][np.ix_(seen, seen)], np.linalg.inv(matrix("nested", alpha, rows[0]))
    )
