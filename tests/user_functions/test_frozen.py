"""A fit uses what a user's function reads at that moment, and keeps it."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quick_jit
from numpy.testing import assert_allclose

import geejax
from geejax.options.record import Options
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.user_functions.frozen import Frozen

NOW = SimpleNamespace(value=1.0)
rng = np.random.default_rng(0)
DATA = {"id": np.arange(120) // 4, "x": rng.normal(size=120)}
DATA["y"] = rng.poisson(np.exp(1 + DATA["x"] / 2 + rng.normal(size=30).repeat(4) / 2))


@pytest.fixture(autouse=True)
def _reset():
    NOW.value = 1.0


def fit(**options):
    return geejax.gee("y ~ x", DATA, groups="id", **options)


def variance(mean):
    return mean + mean**2 / NOW.value


def exchangeable(alpha, time):
    """By way of LAPACK."""
    rho = alpha[0] * NOW.value
    return jnp.linalg.inv(jnp.linalg.inv(rho + (1 - rho) * jnp.eye(len(time))))


def scaled_sandwich(pieces):
    bread = jnp.linalg.inv(pieces.information.sum(0))
    return NOW.value * bread @ pieces.scores.T @ pieces.scores @ bread


FAMILY = geejax.Family(variance, link="log", lower=0)
EXTENSIONS = {
    "variance": {"family": FAMILY},
    "deviance": {"family": geejax.Family(jnp.exp, deviance=lambda y, mean: y * NOW.value)},
    "link": {"link": geejax.Link(lambda eta: eta * NOW.value)},
    "forward link": {"link": geejax.Link(jnp.exp, lambda mean: jnp.log(mean) + NOW.value)},
    "scale link": {"scale_link": geejax.Link(lambda eta: eta * NOW.value)},
    "corr link": {"corr_link": geejax.Link(lambda eta: eta * NOW.value)},
    "scale variance": {"scale_variance": lambda scale, mean: scale**NOW.value},
    "corr variance": {"corr_variance": lambda rho, left, right: NOW.value + rho},
    "correlation": {"corr": geejax.Correlation(exchangeable, start=[0.1])},
}


@pytest.mark.parametrize("options", EXTENSIONS.values(), ids=EXTENSIONS)
def test_a_model_is_the_same_only_while_its_functions_are(options):
    record, columns = Options(**options), Columns(np.ones((1, 15)), np.ones((1, 15, 1)))

    def model():
        return Packer.of_grid(record, np.ones((5, 3), bool), {}, columns).model

    before = model()
    assert {before} == {model()}
    NOW.value = 1 + 1e-15
    assert model() != before


def test_arrays_are_copied_and_custom_slopes_count():
    table = np.arange(3.0)

    @jax.custom_jvp
    def function(a):
        return (a * table).sum()

    function.defjvp(lambda a, along: (function(*a), NOW.value * along[0]))
    before = Frozen(function, [((),)])
    NOW.value = 2.0
    assert Frozen(function, [((),)]) != before
    table[:] = 0
    with jax.enable_x64():
        assert (before(2.0), jax.grad(before)(2.0)) == (6, 1)


def test_an_earlier_fit_keeps_its_variance():
    earlier, want = fit(family=FAMILY), fit(family=geejax.negative_binomial(1))
    stored = pickle.dumps(earlier)
    assert_allclose(pickle.loads(stored).vcov("kc"), want.vcov("kc"), 1e-7)
    NOW.value = 0.2
    assert_allclose(fit(family=FAMILY).coef, fit(family=geejax.negative_binomial(0.2)).coef, 1e-7)
    assert_allclose(earlier.vcov("md"), want.vcov("md"), 1e-7)
    with pytest.raises(geejax.GeeError, match="variance, or a value that it reads, has changed"):
        pickle.loads(stored).vcov("fg")


def test_a_covariance_is_computed_anew_only_when_it_is_passed_anew():
    found = fit(family="poisson", cov=scaled_sandwich)
    robust = found.vcov("robust")
    NOW.value = 3.0
    assert_allclose(found.vcov(), robust, 1e-9)
    assert_allclose(found.vcov(scaled_sandwich), 3 * robust, 1e-9)
    with pytest.raises(geejax.GeeError, match="has changed"):
        found.vcov(part="all")


def test_a_covariance_may_keep_a_log():
    log = []

    def logged(pieces):
        log.append(pieces)
        return pieces.bread

    found = fit(family="poisson", cov=logged)
    assert_allclose(found.vcov(logged), found.vcov("model"))
    assert len(log) == 1
    assert found.vcov(part="all").shape == (3, 3)


def test_gradients_pass_through_lapack_in_a_batch():
    rng = np.random.default_rng(1)
    y, x = rng.normal(size=(3, 20, 3)) + rng.normal(size=(3, 20, 1)), rng.normal(size=(20, 3, 1))

    own = geejax.Correlation(exchangeable, start=[0.1])

    def result(y):
        found = geejax.fit_arrays(y, x, corr=own, cov=scaled_sandwich)
        return found.coef[0] + found.vcov[0, 0]

    with jax.enable_x64():
        slopes = np.asarray(quick_jit(jax.vmap(jax.grad(result)))(y))
    steps = 1e-3 * np.eye(60).reshape(60, 20, 3)
    moved = np.stack([y[:, None] + steps, y[:, None] - steps]).reshape(-1, 20, 3)
    batch = geejax.fit_batch(moved, x, corr="exchangeable", tol=1e-12)
    above, below = (batch.coef[:, 0] + batch.vcov()[:, 0, 0]).reshape(2, *y.shape)
    assert_allclose(slopes, (above - below) / 2e-3, atol=1e-7)


def test_a_study_draws_with_what_generate_reads_now():
    def generate(key, clusters, size):
        noise = jax.random.normal(key, (clusters, size, size))
        root = jnp.linalg.cholesky(noise @ noise.mT + jnp.eye(size)[None])
        return {"y": NOW.value * root[:, :, 0]}

    design = geejax.Design(clusters=10, size=4, coef={"arm": 0}, generate=generate)
    study = geejax.Study(design, reps=20, seed=1)

    def spread():
        return study.run().query("metric == 'empirical_se'")["value"].to_numpy()

    before = spread()
    NOW.value = 5.0
    assert_allclose(spread(), 5 * before, 1e-9)
