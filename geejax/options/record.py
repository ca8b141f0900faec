"""The options of a model: one record, checked once, that every public function fills in."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from geejax.correlation.aggregated import Aggregated, on_proportions
from geejax.correlation.binding import WorkingCorrelation
from geejax.correlation.exchangeable import Independence
from geejax.correlation.local_odds import LocalOdds, LocalOddsRatios
from geejax.correlation.structure import CorrVariance, Structure
from geejax.equations import user_equation
from geejax.equations.correlation import CORR_VARIANCES, PairCorrelation, prentice
from geejax.equations.dispersion import Dispersion
from geejax.equations.dropout import Dropout
from geejax.equations.equation import Equation, StackedEquation
from geejax.equations.liang_zeger import MomentCorrelation, MomentScale
from geejax.equations.local_odds import LocalOddsTables
from geejax.equations.maee import MatrixAdjustment
from geejax.equations.mean import FirthMean, Mean
from geejax.equations.model import Model
from geejax.equations.odds_ratios import PairOddsRatio
from geejax.equations.propensity import ESTIMANDS, Propensity
from geejax.equations.scale import SCALE_VARIANCES, FixedScale, Scale, ScaleVariance
from geejax.errors import GeeError, between, choose, listing, several, unknown, warn, whole
from geejax.families.family import Family, FamilyLike
from geejax.families.links import CORR_LINKS, IDENTITY, SCALE_LINKS, LinkLike, resolve_link
from geejax.families.standard import BINARY, BINOMIAL, NegativeBinomial
from geejax.inference import covariances, degrees
from geejax.inference.covariances import Cov, Estimator
from geejax.inference.degrees import Df
from geejax.options import lookup

Column: TypeAlias = str | ArrayLike  # a column's name, or its values
Corr: TypeAlias = str | WorkingCorrelation
Equations: TypeAlias = user_equation.Equation | Sequence[user_equation.Equation]

ROLES = ("offset", "exposure", "trials", "weights", "sampling_weights")  # numbers for each row


def _option(default: object, about: str, kind: str = "text") -> Any:
    """`about` is the command's help. `kind` says how its flag is read, if it has one."""
    return field(default=default, metadata={"about": about, "kind": kind})


def _function(option: str, value: Any, known: Mapping[str, Any]) -> Any:
    """The user's function, or the library's of that name."""
    return value if callable(value) else choose(option, value, known)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The fields are as the user gave them, and the properties are what they mean."""

    groups: Column | Sequence[Column] | None = _option(
        None, "the cluster; repeat it for several columns", "columns"
    )
    time: Column | None = _option(None, "the visit (default: the row order)", "column")
    family: FamilyLike = _option(
        "gaussian",
        "gaussian, binomial, poisson, gamma, inverse-gaussian, ordinal, nominal, "
        "negative-binomial, 'negative-binomial(2)', 'tweedie(1.5)' or 'ordinal(low, mid, high)'",
    )
    link: LinkLike | None = _option(
        None,
        "identity, log, logit, probit, cloglog, inverse, inverse-squared, sqrt or adjacent "
        "(default: the family's)",
    )
    corr: Corr = _option(
        "independence",
        "independence, exchangeable, ar1, unstructured, toeplitz, 'm-dependent(2)', "
        "'nested(ward)', 'decay(period)', 'block-exchangeable(period, person)', "
        "'proportional-decay(period, person)', 'pairs(1 + same(side))' or 'local-odds(uniform)'",
    )
    association: str = _option("correlation", "what corr models: correlation or odds-ratio")
    corr_link: LinkLike = _option("identity", "identity or fisherz")
    scale: str | ArrayLike | None = _option("~ 1", "the scale model's formula")
    fixed_scale: float | None = _option(None, "a scale to use instead of an estimate", "number")
    scale_link: LinkLike = _option("identity", "identity or log")
    moments: str = _option(
        "yan-fine", "how to estimate the scale and correlation: yan-fine, liang-zeger or maee"
    )
    aggregated: bool = _option(
        False, "each row totals --trials people, and --corr describes those people", "switch"
    )
    dropout: str | ArrayLike | None = _option(None, "a model for staying in: '~ lag(y) + arm'")
    dropout_weights: str = _option("observation", "by observation or cluster")
    propensity: str | None = _option(None, "a model that weights by treatment: 'treat ~ x + z'")
    estimand: str = _option("ate", "what the propensity's weights aim at: ate, att or overlap")
    equations: Equations = _option((), "your own estimating equations", "python")
    offset: Column | None = _option(None, "added to the linear predictor", "column")
    exposure: Column | None = _option(None, "the time at risk, or size, behind a count", "column")
    trials: Column | None = _option(None, "the number that successes are out of", "column")
    weights: Column | None = _option(None, "precisions, which divide the variance", "column")
    sampling_weights: Column | None = _option(None, "inverse chances of being seen", "column")
    penalty: str | None = _option(None, "firth, for finite estimates under separation")
    scale_variance: str | ScaleVariance = _option(
        "2phi", "the scale equation's working variance: 2phi or 2phi^2"
    )
    corr_variance: str | CorrVariance = _option(
        "identity", "the correlation equation's working variance: identity or prentice"
    )
    cov: Cov | Sequence[Cov] = _option(
        "robust",
        f"the covariance estimator: {', '.join(covariances.ESTIMATORS)} or 'bootstrap(reps=500)'",
    )
    df: Df = _option(
        "normal",
        "degrees of freedom: normal, k-p, k-2, satterthwaite, fay-graubard, pan-wall or a number",
    )
    tol: float = _option(1e-8, "the standardised score at which to stop", "number")
    max_iter: int = _option(100, "the most iterations", "count")

    def __post_init__(self) -> None:
        between("tol", self.tol, 0, 1)
        object.__setattr__(self, "max_iter", whole("max_iter", self.max_iter, 1, 10**6))
        if self.fixed_scale is not None:
            between("fixed_scale", self.fixed_scale)
        if self.aggregated not in (True, False):
            raise GeeError(f"aggregated must be True or False, not {self.aggregated!r}.")
        if self.aggregated:
            self._check_aggregated()
            object.__setattr__(self, "fixed_scale", 1.0)
        lookup.correlation(self.corr)
        covariances.resolve_all(self.cov)
        degrees.resolve(self.df)
        choose("moments", self.moments, dict.fromkeys(("yan-fine", "liang-zeger", "maee")))
        choose("dropout_weights", self.dropout_weights, dict.fromkeys(("observation", "cluster")))
        if self.penalty is not None:
            choose("penalty", self.penalty, {"firth": True})
        self._check_stacked()
        self._check_family(self.model.family)
        self._check_association(self.model)
        self._check_combinations(self.model)
        for estimator in self.estimators:
            estimator.check(self.model)
        degrees.check(self.model, self.reference)

    def _check_stacked(self) -> None:
        if choose("estimand", self.estimand, ESTIMANDS) != ESTIMANDS["ate"] and not self.propensity:
            raise GeeError('estimand needs a propensity model, such as propensity="treat ~ x".')
        labels = [equation.label for equation in self.stacked]
        if len(set(labels)) < len(labels):
            raise GeeError(f"Equations need distinct names, but these are {listing(labels)}.")
        if labels and self.dropout is not None:
            raise GeeError(
                f"dropout= cannot go with {listing(labels)}, since its errors are not stacked "
                "ones. Write the model for being seen as a geejax.Equation with a weight."
            )

    def _check_aggregated(self) -> None:
        if lookup.family(self.family) != BINOMIAL or self.trials is None:
            raise GeeError(
                'aggregated=True is for counts of people: it needs family="binomial", and trials= '
                "for the number of people in each row."
            )
        others = {
            "a fixed_scale other than 1": self.fixed_scale not in (None, 1),
            "a scale model": self.has_scale_model,
            "weights": self.weights is not None,
            "corr_variance": self.corr_variance != "identity",
            'moments="liang-zeger"': self.moments == "liang-zeger",
        }
        if refused := [text for text, is_used in others.items() if is_used]:
            raise GeeError(
                "With aggregated=True the correlations set each row's variance, and have their "
                f"own equation. So it cannot take {refused[0]}."
            )

    def _check_family(self, family: Family) -> None:
        """Categories, odds ratios and an estimated θ have their own equations, and no scale."""
        used = {
            "fixed_scale": self.fixed_scale not in (None, 1) and "a fixed_scale other than 1",
            "scale": (self.has_scale_model or self.scale_link != "identity") and "a scale model",
            "scale_variance": self.scale_variance != "2phi" and "scale_variance",
            self.moments: f'moments="{self.moments}"',
            "corr_link": self.corr_link != "identity" and "corr_link",
            "corr_variance": self.corr_variance != "identity" and "corr_variance",
        }
        for name in ("trials", "weights", "exposure", "dropout"):
            used[name] = getattr(self, name) is not None and name
        if refused := [text for name, text in used.items() if text and name in family.refuses]:
            raise GeeError(
                f"{family.title} sets the variance of each row by an equation of its own, with a "
                f"scale of 1. So it cannot take {refused[0]}."
            )

    def _check_association(self, model: Model) -> None:
        corr, family = self.working, model.family
        if self.odds_ratios and family != BINARY:
            raise GeeError(
                'association="odds-ratio" is for binary outcomes: family="binomial". For more '
                "levels, use corr=geejax.local_odds(...)."
            )
        if isinstance(corr, LocalOddsRatios) and not family.local_odds:
            raise GeeError(
                'geejax.local_odds is for family="ordinal" or "nominal". For a binary outcome, '
                'use association="odds-ratio".'
            )
        if not family.local_odds:
            return
        if not (isinstance(corr, LocalOddsRatios) or corr.name == "independence"):
            kind = family.local_odds[0]
            raise GeeError(
                f"Two {family.name} outcomes have a table, not one correlation, so corr cannot be "
                f'{corr.name}. Use corr=geejax.local_odds("{kind}"), or "independence".'
            )
        if isinstance(corr, LocalOddsRatios) and not (corr.scored or family.ordered):
            raise GeeError(
                f"{corr.name} needs ordered levels. For a nominal outcome, use "
                'geejax.local_odds("time") or "rc".'
            )
        if model.link not in family.links.values():
            raise unknown(f"{family.name} link", model.link.name, family.links)

    def _check_combinations(self, model: Model) -> None:
        if self.pair_variance is prentice and model.family != BINOMIAL:
            raise GeeError('corr_variance="prentice" is for binary outcomes: family="binomial".')
        usual_variances = self.pair_variance is None and self.scale_variance == "2phi"
        if self.moments == "liang-zeger" and not usual_variances:
            raise GeeError('Working variances belong to the equations of moments="yan-fine".')
        if self.has_scale_model and (self.fixed_scale is not None or self.moments == "liang-zeger"):
            raise GeeError('A scale formula or design needs moments="yan-fine" and no fixed_scale.')
        if self.trials is not None and (model.family.lower, model.family.upper) != (0, 1):
            raise GeeError('trials= is for family="binomial". For counts over time, use exposure=.')
        if self.exposure is not None and model.link.name not in ("log", "cloglog"):
            warn(
                f"An exposure adds its logarithm to the predictor, so under the {model.link.name} "
                'link it does not multiply the mean. Use link="log", or model the rate (the '
                "outcome over the exposure) with the exposure as weights=."
            )
        if self.dropout is None and self.dropout_weights != "observation":
            raise GeeError('dropout_weights needs a dropout model, such as dropout="~ lag(y)".')
        if self.dropout is not None and (self.moments != "yan-fine" or self.penalty):
            raise GeeError(
                'Dropout weights need moments="yan-fine" and no penalty: the other corrections '
                "assume unweighted residuals."
            )

    @staticmethod
    def of(**keywords: Any) -> "Options":
        """The record, for a function that passes on the keywords that it was given."""
        for name in keywords:
            choose("option", name, Options.__dataclass_fields__)
        return Options(**keywords)

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> "Options":
        """The record, from those of a function's arguments that are options."""
        names = arguments.keys() & Options.__dataclass_fields__
        return Options(**{name: arguments[name] for name in names})

    def with_family(self, family: Family) -> "Options":
        """These options with the family that the outcomes settled, as by their levels."""
        return self if family is self.model.family else replace(self, family=family)

    @cached_property
    def model(self) -> Model:
        """The model, whose structure is independence until the packer has seen the times."""
        link = resolve_link("corr_link", self.corr_link, CORR_LINKS)
        return self.model_with(Independence(link=link))

    def model_with(self, structure: Structure) -> Model:
        family = lookup.family(self.family)
        family = BINARY if self.odds_ratios and family == BINOMIAL else family
        link = resolve_link("link", family.link if self.link is None else self.link, family.links)
        scale_link = resolve_link("scale_link", self.scale_link, SCALE_LINKS)
        scale_link = scale_link if self.fixed_scale is None else IDENTITY
        by_row = self.dropout is not None and self.dropout_weights == "observation"
        visits_pairs = structure.visits_pairs(self.pair_variance is not None, by_row)
        equations = (*self.gee_equations(family, structure), *self.stacked)
        return Model(family, link, scale_link, structure, equations, visits_pairs)

    def gee_equations(self, family: Family, structure: Structure) -> Iterator[Equation]:
        """The one place that turns options into equations, in the order of their solution."""
        by_moments, is_fixed = self.moments == "liang-zeger", self.fixed_scale is not None
        scale_is_known = is_fixed or not family.has_scale
        if self.dropout is not None:
            yield Dropout(self.dropout_weights)
        yield Mean() if self.penalty is None else FirthMean(scale_is_known)
        if isinstance(family, NegativeBinomial):
            yield Dispersion(spends_coefficients=by_moments)
        if self.moments == "maee":
            yield MatrixAdjustment()
        variance = _function("scale_variance", self.scale_variance, SCALE_VARIANCES)
        if scale_is_known:
            yield FixedScale(is_given=is_fixed and not isinstance(family, NegativeBinomial))
        else:
            yield (MomentScale if by_moments else Scale)(variance)
        if isinstance(structure, LocalOdds):
            yield LocalOddsTables()
        elif self.odds_ratios:
            yield PairOddsRatio()
        else:
            of_totals = ", of the people in each row" * isinstance(structure, Aggregated)
            kind = MomentCorrelation if by_moments else PairCorrelation
            yield kind(self.pair_variance, "" if family.local_odds else self.moments + of_totals)

    @cached_property
    def stacked(self) -> list[StackedEquation]:
        """The equations that are stacked on the GEE's, with users' functions as they are now."""
        own = several(() if self.equations is None else self.equations)
        if not all(isinstance(equation, user_equation.Equation) for equation in own):
            raise GeeError("equations is a geejax.Equation, or a list of them.")
        ready = [] if self.propensity is None else [Propensity.of(self.propensity, self.estimand)]
        return [*ready, *map(user_equation.of, own)]

    @property
    def keeps_missed_visits(self) -> bool:
        """Whether a missing outcome is a missed visit, which the fit reads, not an absent row."""
        return self.dropout is not None

    @property
    def odds_ratios(self) -> bool:
        return choose("association", self.association, {"correlation": False, "odds-ratio": True})

    @property
    def pair_variance(self) -> CorrVariance | None:
        if self.aggregated:
            return on_proportions
        return _function("corr_variance", self.corr_variance, CORR_VARIANCES)

    @property
    def has_scale_model(self) -> bool:
        if isinstance(self.scale, str):
            return "".join(self.scale.split()).strip("~+()") not in ("1", "", "1+1", "0+1")
        return self.scale is not None

    @property
    def working(self) -> WorkingCorrelation:
        return lookup.correlation(self.corr)

    @property
    def estimators(self) -> list[Estimator]:
        return covariances.resolve_all(self.cov)

    @property
    def reference(self) -> Df:
        return degrees.resolve(self.df)

    @property
    def roles(self) -> dict[str, Column]:
        """The offset, exposure, trials and weights, where the user gave them."""
        return {name: column for name in ROLES if (column := getattr(self, name)) is not None}
