"""The whole model as one hashable value, which keys the compiled kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from jaxtyping import Array

from geejax.correlation.pair_sums import CorrVariance as CorrVariance
from geejax.correlation.structure import Structure
from geejax.families.family import Family
from geejax.families.links import ModelLink
from geejax.families.standard import NEGATIVE_BINOMIAL
from geejax.user_functions.frozen import elementwise

ScaleVariance = Callable[[Array, Array], Array]  # of the scale and the mean


def twice_scale(scale: Array, mean: Array) -> Array:
    """V₂ of Yan and Fine."""
    return 2 * scale


def twice_scale_squared(scale: Array, mean: Array) -> Array:
    """The variance of a squared Gaussian residual."""
    return 2 * scale * scale


def prentice(rho: Array, left: Array, right: Array) -> Array:
    """The variance of z for a binary pair, kept positive where ρ is past its bounds."""
    skew = (1 - 2 * left) * (1 - 2 * right) / (left * (1 - left) * right * (1 - right)) ** 0.5
    return (1 + skew * rho - rho * rho).clip(min=1e-3)


SCALE_VARIANCES = {"2phi": twice_scale, "2phi^2": twice_scale_squared}
CORR_VARIANCES = {"identity": None, "prentice": prentice}


@dataclass(frozen=True)
class Model:
    family: Family
    link: ModelLink
    structure: Structure
    scale_link: ModelLink
    scale_is_fixed: bool
    liang_zeger: bool
    firth: bool
    scale_variance: ScaleVariance
    corr_variance: CorrVariance | None
    adjusted: bool = False  # the scale and correlation equations are matrix-adjusted
    dropout: str | None = None  # what its weights are of: "observation" or "cluster"
    odds_ratios: bool = False  # α are log odds ratios of binary pairs

    def frozen(self, widths: Sequence[int], columns: int) -> "Model":
        return replace(
            self,
            family=self.family.frozen(),
            link=self.link.frozen(),
            structure=self.structure.frozen(widths, columns),
            scale_link=self.scale_link.frozen(),
            scale_variance=elementwise(self.scale_variance, 2),
            corr_variance=elementwise(self.corr_variance, 3),
        )

    @property
    def dispersed(self) -> bool:
        """Whether γ is the negative binomial's 1/θ, and the scale 1."""
        return self.family == NEGATIVE_BINOMIAL

    def family_at(self, gamma: Array) -> Family:
        return self.family.at({"dispersion": gamma})

    @property
    def visits_pairs(self) -> bool:
        """Whether a fit forms n×n arrays."""
        weighted, by_row = self.corr_variance is not None, self.dropout == "observation"
        return self.structure.visits_pairs(weighted, by_row)

    @property
    def allows_spare_columns(self) -> bool:
        """Whether the solver neither counts the coefficients nor inverts another slope than F."""
        special = (self.liang_zeger, self.firth, self.adjusted, self.dropout)
        return not any(special)

    @property
    def separable(self) -> bool:
        """Whether estimates can run to infinity as means approach a limit."""
        limits = zip((self.family.lower, self.family.upper), self.link.range, strict=True)
        reached = any(a == b and abs(a) < float("inf") for a, b in limits)
        return self.family.closed and reached and not self.firth

    @property
    def separated_step(self) -> float:
        """Under separation, every scoring step moves some predictor by more than this."""
        return 0.7 if self.link.name in ("logit", "log") else 0.1
