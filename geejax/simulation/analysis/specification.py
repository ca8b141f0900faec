"""How a study's data are analysed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from geejax.correlation.structure import CorrVariance
from geejax.data.formulas import syntax
from geejax.equations.model import PARTS
from geejax.equations.scale import ScaleVariance
from geejax.errors import GeeError, between, choose, kept_warnings, several
from geejax.families.family import FamilyLike
from geejax.families.links import LinkLike
from geejax.inference import criteria, degrees
from geejax.inference.covariances import Cov
from geejax.inference.degrees import Df
from geejax.inference.hypotheses import Statement, span
from geejax.options import lookup
from geejax.options.record import Column, Corr, Equations, Options
from geejax.simulation.analysis.requests import TestKind, effect, name_of
from geejax.simulation.draws.covariates import factors


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """How each replicate is fitted and tested. `corr`, `cov`, `df` and `test` are crossed.

    `corr` may be a dict that names working correlations. By default the model has the
    design's terms, family and link, and each term but the intercept is tested against 0.
    `estimands` names more targets: linear combinations, or a `geejax.effect`.
    The fields from `family` on are `gee`'s. One that names a column names a covariate.
    """

    corr: Corr | Sequence[Corr] | Mapping[str, Corr] = "independence"
    cov: Cov | Sequence[Cov] = "robust"
    df: Df | Sequence[Df] = "normal"
    hypotheses: Statement | Sequence[Statement] | Mapping[str, Statement] | None = None
    estimands: Mapping[str, str | effect] | None = None
    test: TestKind | Sequence[TestKind] = "wald"
    criteria: str | Sequence[str] = ()
    terms: str | Sequence[str] | None = None
    formula: str | None = None
    part: str = "mean"
    alpha: float = 0.05
    level: float = 0.95
    name: str | None = None
    family: FamilyLike | None = None
    link: LinkLike | None = None
    groups: str | Sequence[str] | None = None
    time: Column | None = None
    association: str = "correlation"
    corr_link: LinkLike = "identity"
    scale: str = "~ 1"
    scale_link: LinkLike = "identity"
    fixed_scale: float | None = None
    moments: str = "yan-fine"
    aggregated: bool = False
    dropout: str | None = None
    dropout_weights: str = "observation"
    propensity: str | None = None
    estimand: str = "ate"
    equations: Equations = ()
    offset: Column | None = None
    exposure: Column | None = None
    trials: Column | None = None
    weights: Column | None = None
    sampling_weights: Column | None = None
    penalty: str | None = None
    scale_variance: str | ScaleVariance = "2phi"
    corr_variance: str | CorrVariance = "identity"
    tol: float = 1e-8
    max_iter: int = 100

    def __post_init__(self) -> None:
        stacked = [equation.label for equation in self._checked_options().stacked]
        between("alpha", self.alpha, 0, 1)
        between("level", self.level, 0, 1)
        span(dict.fromkeys((*PARTS, *stacked), 0), self.part)
        if not [degrees.resolve(df) for df in several(self.df)] or self.terms in ([], ()):
            raise GeeError("An analysis needs at least one df and one term.")
        if not 0 < len(tests := several(self.test)) == len(set(map(name_of, tests))):
            raise GeeError("An analysis needs at least one test, and a name= for each of one kind.")
        wanted = self.estimands or {}
        if not (
            isinstance(wanted, Mapping)
            and all(isinstance(e, str | effect) for e in wanted.values())
        ):
            raise GeeError('estimands maps names to texts such as "arm + 3*arm:time", or effects.')
        for name in several(self.criteria):
            choose("criterion", name, dict.fromkeys(criteria.CRITERIA))
        for term in several(() if self.terms is None else self.terms):
            factors(term)
        if self.formula is not None and self.terms is not None:
            raise GeeError("An analysis takes terms or a formula, not both.")
        dropout = "" if self.dropout is None else self.dropout
        texts = [self.scale, self.formula or "", dropout, *several(self.groups or ())]
        if not all(isinstance(text, str) for text in texts):
            raise GeeError(
                'An analysis has formula, scale, dropout and groups as text, as in "~ arm".'
            )
        if (left := syntax.sides(self.formula or "")[0]) and not left.isidentifier():
            raise GeeError(
                f"An analysis fits the outcome as it is drawn, so its formula cannot have {left!r} "
                'on the left. To change the outcome, let the design\'s generate return it as "y".'
            )

    @property
    def waits_for_the_host(self) -> bool:
        """Whether it has tests or effects for which the host holds batches of replicates."""
        has_effect = any(isinstance(each, effect) for each in (self.estimands or {}).values())
        return has_effect or several(self.test) != ["wald"]

    def _checked_options(self) -> Options:
        """The design's family and trials are not known yet, so the options must suit some."""
        refusals, trials = [], "trials" if self.aggregated and self.trials is None else self.trials
        for family in ("binomial", *lookup.FAMILIES):
            try:
                with kept_warnings():
                    corrs = lookup.correlations(self.corr).values()
                    return [options_of(self, c, family, None, trials=trials) for c in corrs][0]
            except GeeError as refusal:
                refusals.append(refusal)
        raise refusals[0]


def options_of(
    analysis: Analysis, corr: Corr, family: FamilyLike, link: LinkLike | None, **fields: object
) -> Options:
    """For one working correlation, on a design with this family and link. `fields` override."""
    if analysis.family is None:
        fields |= {"family": family, "link": analysis.link or link}
    return Options.among(vars(analysis) | fields | {"corr": corr, "df": "normal"})
