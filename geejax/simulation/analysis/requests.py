"""What an `Analysis` can be asked beyond Wald's tests: resampling tests, and a trial's effect."""

from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from geejax import limits
from geejax.errors import GeeError, between, choose, whole
from geejax.inference.standardisation import AVERAGES, SCALES
from geejax.resampling.randomisation import WILD_WEIGHTS


def _require_name(variable: object) -> None:
    if not isinstance(variable, str):
        raise GeeError(f"In a study, a variable is the name of a covariate, not {variable!r}.")


@dataclass(frozen=True)
class permutation:  # noqa: N801  it is called as the functions beside it are
    """A `test` of an `Analysis`: clusters exchange their values, or sequences, of `variable`.

    It tests the hypotheses that set coefficients of that variable to 0, as `permutation_test` does.
    """

    variable: str = "arm"
    _: KW_ONLY
    reps: int = 200
    statistic: str = "wald"
    name: str = "permutation"

    def __post_init__(self) -> None:
        _require_name(self.variable)
        object.__setattr__(self, "reps", whole("reps", self.reps, 1, limits.STUDY_RESAMPLES))
        choose("statistic", self.statistic, dict.fromkeys(("wald", "estimate")))


@dataclass(frozen=True, kw_only=True)
class wild:  # noqa: N801
    """A `test` of an `Analysis`: the restricted wild cluster bootstrap, as in `wild_test`."""

    reps: int = 999
    weights: str = "rademacher"
    name: str = "wild"

    def __post_init__(self) -> None:
        object.__setattr__(self, "reps", whole("reps", self.reps, 1, limits.STUDY_RESAMPLES))
        choose("weights", self.weights, WILD_WEIGHTS)


@dataclass(frozen=True)
class effect:  # noqa: N801
    """One of the `estimands` of an `Analysis`: a trial's effect, as `Fit.effect` estimates it."""

    variable: str = "arm"
    _: KW_ONLY
    average: str = "person"
    period: str | None = None
    kind: str = "difference"
    level: float | None = None  # None: the analysis's

    def __post_init__(self) -> None:
        _require_name(self.variable)
        choose("average", self.average, dict.fromkeys(AVERAGES[: 2 if self.period is None else 4]))
        choose("kind", self.kind, SCALES)
        between("level", 0.5 if self.level is None else self.level, 0, 1)


TestKind: TypeAlias = str | permutation | wild


def name_of(test: TestKind) -> str:
    if isinstance(test, permutation | wild):
        return test.name
    usual = {"wald": "wald", "score": "score"}
    if test not in ("permutation", "wild"):
        return choose("test", test, usual)
    raise GeeError(f"For that test, pass the object geejax.{test}(), not its name.")
