"""Stacked equations: a warm batch beside delicatessen, and the compilations of a grid."""

import time

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import expit
from workloads import Row, in_new_process, timed

import geejax

REPS, PEER_REPS, CLUSTERS, SIZE = 16_384, 200, 40, 4
GRID = """import jax, geejax
count = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda event, *_, **__: count.append("backend_compile" in event))
def risk(theta, row):
    return jax.nn.sigmoid(row["d"] @ theta["mean"]) - theta["risk"]
own = geejax.Equation(risk, [0.5], name="risk", columns={{"d": "~ arm + x"}})
design = geejax.Design(clusters=[20, 30, 40], size=[4, 6], family="binomial", rho=[0.1, 0.3],
    covariates={{"x": "normal(0, 1)"}}, coef={{"Intercept": 0, "arm": [0, 0.3], "x": 0.1}})
geejax.Study(design, geejax.Analysis(corr="exchangeable", cov="md", {}), reps=1000).run()
print(sum(count))"""


def _delicatessen(y, treat, z):
    """Estimates, errors and seconds. It has no clusters, so the function sums over them."""
    from delicatessen import MEstimator

    x = np.stack([np.ones_like(treat), treat], -1)

    def scores(theta):
        e = expit(z @ theta[2:])
        weighted = (y - x @ theta[:2]) / np.where(treat, e, 1 - e)
        return np.concatenate([x * weighted[..., None], z * (treat - e)[..., None]], 2).sum(1).T

    begun, estimator = time.perf_counter(), MEstimator(scores, init=np.zeros(5))
    estimator.estimate()
    return estimator.theta, np.sqrt(np.diag(estimator.variance)), time.perf_counter() - begun


def propensity():
    rng, shape = np.random.default_rng(0), (REPS, CLUSTERS, SIZE)
    x, arm = rng.normal(size=shape), np.arange(CLUSTERS)[:, None] % 2 + np.zeros(SIZE)
    treat = 1.0 * (rng.random(shape) < expit(0.2 * x + 0.2 * arm))
    y = x + 0.3 * treat + rng.normal(size=(REPS, CLUSTERS, 1)) + rng.normal(size=shape)
    design = np.stack([np.ones(shape), treat], -1)
    options = {"names": ["Intercept", "treat"], "columns": {"x": x, "arm": arm}}

    def run():
        batch = geejax.fit_batch(y, design, propensity="treat ~ x + arm", **options)
        return batch.coef, batch.se()

    def peer_run():
        covariates = np.stack(np.broadcast_arrays(1.0, x[:PEER_REPS], arm), -1)
        fits = map(_delicatessen, y[:PEER_REPS], treat[:PEER_REPS], covariates)
        return tuple(zip(*fits, strict=True))

    turns = [(timed(run, 1), peer_run()) for _ in range(9)]  # in turns, as the machine drifts
    ((coef, errors), _, _), (theta, theirs, _) = turns[0]
    assert_allclose(coef[:PEER_REPS], np.array(theta)[:, :2], atol=1e-6)
    assert_allclose(errors[:PEER_REPS], np.array(theirs)[:, :2], rtol=1e-4)
    warm, seconds = np.median([(own[2], np.median(other[2])) for own, other in turns], 0)
    ours, peer = REPS / warm, 1 / seconds
    yield Row(
        "propensity", "vs delicatessen", ours / peer, 100, f"{ours:,.0f} and {peer:,.0f} fits/s"
    )


def own_grid():
    own, plain = (int(in_new_process(GRID.format(o))) for o in ('equations=own, part="all"', ""))
    yield Row(
        "a grid with an equation",
        "compilations over a plain one's",
        own / plain,
        1,
        f"{own} and {plain}",
    )


ALL = [propensity, own_grid]
