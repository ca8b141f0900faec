"""Every covariance estimator, as a function of the per-cluster pieces."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geejax.equations.model import Model
from geejax.errors import GeeError, choose, several, warn, whole
from geejax.inference import corrections, pooled
from geejax.inference.corrections import Correction
from geejax.inference.pieces import Pieces
from geejax.resampling.schemes import Bootstrap, Deletion, Resampling
from geejax.solver.loop import one_step
from geejax.tensors import linalg
from geejax.user_functions.watched import Watched


@dataclass(frozen=True)
class Covariance:
    """A covariance estimator: a JAX function from `Pieces` to a matrix.

    `refits` asks for `pieces.refits`: "delete" for full refits without each cluster,
    "sweep" for one sweep without it, or "bootstrap" for `reps` draws from `seed`.
    `df(pieces, contrast)` gives its degrees of freedom, which `df="own"` asks for.
    """

    function: Callable[[Pieces], Array]
    _: KW_ONLY
    name: str | None = None
    refits: str | None = None
    reps: int = 1000
    seed: int = 0
    df: Callable[[Pieces, Array], Array] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise GeeError("A Covariance is made from a function of the pieces.")
        if not (self.df is None or callable(self.df)):
            raise GeeError("A Covariance's df is a function of the pieces and a contrast.")
        _resampling(self)
        object.__setattr__(self, "reps", whole("reps", self.reps, 2, 10**6))
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))


def _resampling(covariance: Covariance) -> Resampling | None:
    drawn = Bootstrap(covariance.reps, covariance.seed)
    schemes = {"delete": Deletion(), "sweep": Deletion(method=one_step), "bootstrap": drawn}
    return None if covariance.refits is None else choose("refits", covariance.refits, schemes)


class OfPieces(Watched):
    """A user's function of the pieces, and of any further arrays."""

    def __call__(self, pieces: Pieces, *arrays: Array) -> Array:
        apart = replace(pieces, whitened=pieces.whitened.apart())
        return self.traced(lambda: jnp.asarray(self.function(apart, *arrays), float))


@dataclass(frozen=True)
class Estimator:
    """A `Covariance`, with what the host must know about the built-in ones."""

    name: str = field(compare=False)
    function: Callable[[Pieces], Array]
    joint: bool = True  # covers the scale and correlation too
    correction: Correction = corrections.plain  # the A_i of its degrees of freedom
    spends: Literal["", "p", "all"] = ""  # the parameters that its factor subtracts from K
    by_time: bool = False  # pools residuals over clusters by time
    observed: bool = False  # needs the full Jacobian of all the equations
    refits: Resampling | None = None
    built_in: bool = True
    own_degrees: OfPieces | None = None

    def check(self, model: Model) -> None:
        """Refuse a model for which it is not defined."""
        if model.weights and not self.joint:
            raise GeeError(
                f"cov={self.name!r} rests on the working model, which {model.weights} depart from. "
                "Use robust, df, md, fg or a jackknife."
            )
        if self.by_time or self.correction is corrections.bell_mccaffrey:
            model.family.check_residual_estimator(self.name)

    def check_degrees(self, df: str | float) -> None:
        """Warn of degrees of freedom that follow a correction, which a user's estimator hides."""
        if df == "own" and self.own_degrees is None:
            raise GeeError(
                f'df="own" is for a geejax.Covariance(function, df=...), but {self.name} has no '
                "degrees of freedom of its own."
            )
        if df in ("satterthwaite", "pan-wall") and not self.built_in:
            warn(
                f"The {df} degrees of freedom of {self.name} are those of the plain sandwich, "
                'as its own correction is unknown, and may be too many. Use df="k-p" or a number.'
            )

    @property
    def reads_rows(self) -> bool:
        """Whether it may need each row, and not only the cells of equal rows."""
        return self.by_time or self.correction is corrections.bell_mccaffrey or not self.built_in

    @property
    def equivariant(self) -> bool:
        """Whether it is known to give the same tests in any basis of the design."""
        return self.built_in and self.correction is not corrections.fay_graubard


Cov = str | Covariance | Estimator | Callable[[Pieces], Array]


def _gram(rows: Float[Array, "K d"]) -> Float[Array, "d d"]:
    return rows.T @ rows


def _centred(rows: Float[Array, "K d"], weight: Array) -> Float[Array, "K d"]:
    """Deviations from the weighted mean, times the root of the weight."""
    weight = weight.astype(float)[:, None]
    return (rows - (weight * rows).sum(0, keepdims=True) / weight.sum()) * jnp.sqrt(weight)


def _unspent(pieces: Pieces, spent: int) -> Array:
    """(K − spent)/K, or NaN if that is not positive."""
    return jnp.where(pieces.n_clusters > spent, 1 - spent / pieces.n_clusters, jnp.nan)


def _n_parameters(pieces: Pieces) -> int:
    return sum(pieces.whitened.model.sizes(pieces.whitened.theta).values())


def _n_coefficients(pieces: Pieces) -> int:
    return pieces.whitened.model.n_coefficients(pieces.whitened.theta)


def model(pieces: Pieces) -> Array:
    """Mancl and DeRouen's model-based estimator. Sampling weights enter its meat squared."""
    fit = pieces.whitened
    return pieces.bread if fit.meat is None else fit.root @ fit.meat @ fit.root.T


def robust(pieces: Pieces) -> Array:
    """Mancl and DeRouen (2); jointly, Yan and Fine's Appendix A."""
    return pieces.sandwich.covariance(corrections.plain)


def robust_observed(pieces: Pieces) -> Array:
    return robust(pieces.observed)


def df(pieces: Pieces) -> Array:
    return robust(pieces) / _unspent(pieces, _n_coefficients(pieces))


def cr1(pieces: Pieces) -> Array:
    return robust(pieces) / _unspent(pieces, 1)


def md(pieces: Pieces) -> Array:
    """Mancl and DeRouen (6)."""
    return pieces.sandwich.covariance(corrections.mancl_derouen)


def lipsitz(pieces: Pieces) -> Array:
    return _gram(_centred(pieces.deletion, pieces.exists))


def kc(pieces: Pieces) -> Array:
    return pieces.sandwich.covariance(corrections.kauermann_carroll)


def cr2(pieces: Pieces) -> Array:
    return pieces.sandwich.covariance(corrections.bell_mccaffrey)


def fg(pieces: Pieces) -> Array:
    return pieces.sandwich.covariance(corrections.fay_graubard)


def mbn(pieces: Pieces) -> Array:
    """Morel, Bokossa and Neerchal."""
    k, n, p = pieces.n_clusters, pieces.n_obs, pieces.p
    scores = _centred(pieces.sandwich.shifts(corrections.plain), pieces.exists)
    meat = (n - 1) / (n - p) * k / (k - 1) * _gram(scores)
    delta = jnp.where(k > 3 * p, p / (k - p), 0.5)
    inflation = delta * jnp.maximum(1, jnp.trace(meat) / p)
    return pieces.whitened.root @ (meat + inflation * jnp.eye(p)) @ pieces.whitened.root.T


def ford_westgate(pieces: Pieces) -> Array:
    return (kc(pieces) + md(pieces)) / 2


def gosho(pieces: Pieces) -> Array:
    """Gosho, Sato and Takeuchi (7)."""
    return pooled.pan(pieces) / _unspent(pieces, pieces.p)


def ajs(pieces: Pieces) -> Array:
    """Yan and Fine (B2)."""
    return _unspent(pieces, _n_parameters(pieces)) * md(pieces)


def _spread(pieces: Pieces) -> Array:
    """Σ(θ₋ᵢ − θ̂)(θ₋ᵢ − θ̂)ᵀ, scaled up for the refits that failed."""
    shifts = jnp.where(pieces.refit_ok[:, None], pieces.refits - pieces.estimate[None], 0)
    return _gram(shifts) * pieces.n_clusters / _succeeded(pieces)


def _succeeded(pieces: Pieces) -> Array:
    count = pieces.refit_ok.sum().astype(float)
    return jnp.where(count > 1, count, jnp.nan)


def yan_fine_jackknife(pieces: Pieces) -> Array:
    """Yan and Fine (11)."""
    return _unspent(pieces, _n_parameters(pieces)) * _spread(pieces)


def paik(pieces: Pieces) -> Array:
    """Yan and Fine (10)."""
    return _unspent(pieces, _n_coefficients(pieces)) * _spread(pieces)


def _weighted_jackknife(pieces: Pieces, weight: Array) -> Array:
    total = jnp.where(_succeeded(pieces) > 1, weight.sum(), jnp.nan)
    return (pieces.n_clusters - 1) * _gram(_centred(pieces.refits, weight)) / total


def jackknife(pieces: Pieces) -> Array:
    """Mancl and DeRouen (8)."""
    return _weighted_jackknife(pieces, pieces.refit_ok.astype(float))


def jackknife_weighted(pieces: Pieces) -> Array:
    """The jackknife with weights det(F − F_i), scaled to mean 1."""
    log_det = pieces.whitened.each(lambda clusters: linalg.log_det(clusters.complement_root))
    log_det = jnp.where(pieces.refit_ok & jnp.isfinite(log_det), log_det, -jnp.inf)
    return _weighted_jackknife(pieces, jnp.exp(log_det - log_det.max()))


def _bootstrap(pieces: Pieces) -> Array:
    return _gram(_centred(pieces.refits, pieces.refit_ok)) / (_succeeded(pieces) - 1)


def bootstrap(*, reps: int = 1000, seed: int = 0) -> Covariance:
    """The covariance of refits on clusters drawn with replacement. Pass it as `cov`."""
    return Covariance(_bootstrap, name="bootstrap", refits="bootstrap", reps=reps, seed=seed)


def _as_estimator(covariance: Covariance) -> Estimator:
    function = covariance.function
    return Estimator(
        covariance.name or getattr(function, "__name__", "custom"),
        function if function is _bootstrap else OfPieces.of(function),
        refits=_resampling(covariance),
        built_in=function is _bootstrap,
        own_degrees=None if covariance.df is None else OfPieces.of(covariance.df),
    )


_MD, _KC = corrections.mancl_derouen, corrections.kauermann_carroll
_POOLED: dict[str, Any] = {"joint": False, "by_time": True}
_DELETE: dict[str, Any] = {"correction": _MD, "refits": Deletion()}
_SWEEP: dict[str, Any] = {"correction": _MD, "refits": Deletion(method=one_step)}
ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("model", model, joint=False),
        Estimator("robust", robust),
        Estimator("df", df, spends="p"),
        Estimator("cr1", cr1),
        Estimator("md", md, correction=_MD),
        Estimator("lipsitz", lipsitz, correction=_MD),
        Estimator("kc", kc, joint=False, correction=_KC),
        Estimator("cr2", cr2, joint=False, correction=corrections.bell_mccaffrey),
        Estimator("fg", fg, correction=corrections.fay_graubard),
        Estimator("mbn", mbn, joint=False),
        Estimator("ford-westgate", ford_westgate, joint=False, correction=_KC),
        Estimator("pan", pooled.pan, **_POOLED),
        Estimator("gosho", gosho, spends="p", **_POOLED),
        Estimator("wang-long", pooled.wang_long, correction=_MD, **_POOLED),
        Estimator("westgate-burchett", pooled.westgate_burchett, correction=_KC, **_POOLED),
        Estimator("ajs", ajs, correction=_MD, spends="all"),
        Estimator("robust-observed", robust_observed, observed=True),
        Estimator("j1s", yan_fine_jackknife, spends="all", **_SWEEP),
        Estimator("fij", yan_fine_jackknife, spends="all", **_DELETE),
        Estimator("paik", paik, spends="p", **_DELETE),
        Estimator("jackknife", jackknife, **_DELETE),
        Estimator("jackknife-weighted", jackknife_weighted, **_DELETE),
        _as_estimator(bootstrap()),
    )
}
CLOSED_FORM = [name for name, e in ESTIMATORS.items() if not e.refits and not e.observed]


def resolve(cov: Cov) -> Estimator:
    if isinstance(cov, Estimator):
        return cov
    if isinstance(cov, Covariance):
        return _as_estimator(cov)
    return _as_estimator(Covariance(cov)) if callable(cov) else choose("cov", cov, ESTIMATORS)


def resolve_all(covs: Cov | Sequence[Cov]) -> list[Estimator]:
    """One estimator or several, with distinct names."""
    by_name: dict[str, Estimator] = {}
    for estimator in map(resolve, several(covs)):
        name, number = estimator.name, 1
        while by_name.get(name, estimator) != estimator:
            number += 1
            name = f"{estimator.name}-{number}"
        by_name[name] = estimator
    if not by_name:
        raise GeeError("cov must name at least one estimator.")
    return [replace(estimator, name=name) for name, estimator in by_name.items()]


def rounding(pieces: Pieces) -> Float[Array, "p p"]:
    return pieces.whitened.rounding


@dataclass(frozen=True)
class Request:
    """One covariance matrix: of β, or jointly of all parameters.

    A built-in one is never below rounding error, so that 0 ÷ 0 cannot reject a hypothesis.
    """

    estimator: Estimator
    joint: bool = False

    def __call__(self, pieces: Pieces) -> Array:
        d = _n_parameters(pieces)
        size = d if self.joint else pieces.p
        matrix = jnp.asarray(self.estimator.function(pieces.joint if self.joint else pieces), float)
        if matrix.shape not in ((size, size), (d, d)):
            raise GeeError(
                f"The estimator {self.estimator.name!r} returned shape {matrix.shape}, but "
                f"({size}, {size}) is needed{' to cover all parameters' if self.joint else ''}."
            )
        if not self.estimator.built_in:
            return matrix[:size, :size]
        return matrix[:size, :size] + lax.pad(rounding(pieces), 0.0, [(0, size - pieces.p, 0)] * 2)
