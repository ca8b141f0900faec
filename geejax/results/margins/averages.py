"""Margins: weighted averages of predictions, and linear combinations of those on some scale.

Each is held as one vector: its value, its gradient in β, and for an unconditional error each
cluster's share in it. So a contrast of margins is the same contrast of their vectors.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from geejax.data.frames import numbers
from geejax.errors import GeeError, choose, listing, several, warn
from geejax.families.family import Family
from geejax.families.links import IDENTITY, ModelLink
from geejax.families.rows import Predictors
from geejax.inference import significance
from geejax.inference.standardisation import SCALES, Scale
from geejax.results.margins import slopes
from geejax.results.margins.estimates import Estimates, require_finite
from geejax.results.margins.population import MOST_VALUES, At, Over, Population, Scenario
from geejax.results.margins.prediction import Predictor, labelled
from geejax.runtime.runner import once

MOST_COVERED = 2_000  # rows of a table, above which it has only their variances


def _average(
    family: Family,
    link: ModelLink | None,
    beta: Array,
    rows: Predictors,
    weight: Float[Array, " N"],
    along: Predictors | None,
) -> tuple[Float[Array, "J N"], Float[Array, "J P"]]:
    """Each row's mean, or its slope `along`, or with no link its predictor; and the gradient in β
    of their average."""

    def average(beta: Array) -> tuple[Array, Array]:
        each = family.predictors(beta, rows)
        if link and along:
            direction = family.predictors(beta, along)
            each = jax.jvp(partial(family.expected, link), (each,), (direction,))[1]
        elif link:
            each = family.expected(link, each)
        return each @ weight, each

    return jax.jacrev(average, has_aux=True)(beta)[::-1]


class _Row(NamedTuple):
    """A row of a table of margins; or for an outcome with levels, one for each."""

    label: Scenario
    vector: Float[np.ndarray, "J _"]


def _comparisons(values: Sequence[object], pairs: bool) -> list[tuple[str, np.ndarray]]:
    """The label and the weights of each value against the first, or against each earlier one."""
    unit, every = np.eye(len(values)), itertools.combinations(range(len(values)), 2)
    return [(f"{values[b]} vs {values[a]}", unit[b] - unit[a]) for a, b in every if pairs or not a]


def with_limits_of_means(table: pd.DataFrame, family: Family, link: ModelLink) -> pd.DataFrame:
    """A table of means has no tests, and its intervals are made on the link's scale."""
    mean, ends = table["estimate"], ["conf_low", "conf_high"]
    if link != IDENTITY:
        steps = table[ends].sub(mean, axis=0).to_numpy().T
        table[ends] = family.limits(link, mean.to_numpy(), steps).T
    table.attrs["means"] = True
    return table.drop(columns=["statistic", "p_value"])


@dataclass(frozen=True)
class Margins(Predictor):
    """Marginal means, contrasts, effects and curves, by standardisation over the fit's rows."""

    over: Over = None
    average: str = "person"
    unconditional: bool = False

    @cached_property
    def population(self) -> Population:
        return Population(self.sample)

    @cached_property
    def _subgroups(self) -> list[tuple[Scenario, np.ndarray]]:
        return self.population.subgroups(self.over)

    def _grid(self, at: At) -> list[Scenario]:
        grid = self.population.grid(at)
        if not grid:
            raise GeeError("at must give each of its variables at least one value.")
        if both := grid[0].keys() & self._subgroups[0][0].keys():
            raise GeeError(f"{listing(both)} is both set for everyone and in over=. Choose one.")
        return grid

    def _averaged(
        self,
        setting: Scenario,
        scale: Scale | None = SCALES["difference"],
        along: Predictors | None = None,
    ) -> Float[np.ndarray, "subgroups J _"]:
        """The vectors of the average mean with some variables set; with no scale, the predictor."""
        model, rows, vectors = self.report.solved.model, self.population.rows(setting), []
        static, scale = (model.family, scale and model.link), scale or SCALES["difference"]
        for _, members in self._subgroups:
            weight = self.population.weights(self.average, members)
            each, gradient = once(_average, static, self.beta, rows, weight, along)
            mean = (each @ weight)[:, None]
            if self.unconditional:
                shares = [np.bincount(self.sample.cluster, weight * part) for part in each - mean]
                gradient = np.hstack([gradient, shares])
            with np.errstate(all="ignore"):
                vectors.append(np.hstack([scale.function(mean), scale.slope(mean) * gradient]))
        return np.array(vectors)

    def _by_subgroup(self, label: Scenario, vectors: np.ndarray) -> Iterator[_Row]:
        for (subgroup, _), vector in zip(self._subgroups, vectors, strict=True):
            yield _Row({**label, **subgroup}, vector)

    def _from_covariates(
        self,
        gradients: Float[np.ndarray, "m P"],
        shares: Float[np.ndarray, "m K"],
        given: np.ndarray,
    ) -> Float[np.ndarray, "m m"]:
        """What the sampling of the covariates adds to the covariance that is `given` them.

        The clusters' influences through β are scaled to sum to that covariance's variances. This
        changes nothing for a sandwich, and carries over a factor such as K/(K − p).
        """
        moves = self.report.solved.moves(self.report.estimator(self.cov))[0, self.sample.slots]
        influence = gradients @ moves.T
        total = (influence**2).sum(1).clip(min=1e-300)
        crossed = significance.root(given.diagonal() / total)[:, None] * influence @ shares.T
        return crossed + crossed.T + shares @ shares.T

    def _covariance(self, vectors: Float[np.ndarray, "m _"]) -> Float[np.ndarray, "m m"]:
        _, gradients, shares = np.split(vectors, [1, 1 + len(self.beta)], 1)
        given = self.covariance(gradients)
        return given + (
            self._from_covariates(gradients, shares, given) if self.unconditional else 0
        )

    def _estimates(self, rows: Sequence[_Row], levels: Sequence[Hashable]) -> Estimates:
        labels, vectors = [row.label for row in rows], np.vstack([row.vector for row in rows])
        if len(vectors) <= MOST_COVERED:
            covariance = self._covariance(vectors)
        else:
            parts = np.array_split(vectors, len(vectors) // 100)
            covariance = np.concatenate([self._covariance(part).diagonal() for part in parts])
        df = self.report.degrees(vectors[:, 1 : 1 + len(self.beta)], self.cov, self.df)[0]
        return Estimates(labelled(self.sample, labels, levels), vectors[:, 0], covariance, df)

    def _table(
        self, rows: Sequence[_Row], is_log: bool = False, adjust: str | None = None
    ) -> pd.DataFrame:
        estimates = self._estimates(rows, self.sample.family.levels)
        return estimates._replace(is_log=is_log, of_means=True).table(self.level, adjust)

    def means(self, at: At) -> pd.DataFrame:
        rows = [row for s in self._grid(at) for row in self._by_subgroup(s, self._averaged(s))]
        model = self.report.solved.model
        return with_limits_of_means(self._table(rows), model.family, model.link)

    def _contrasts(
        self, values: Mapping[str, ArrayLike | None], scale: Scale, at: At, pairs: bool = False
    ) -> Iterator[_Row]:
        """Of one variable; of two, the contrasts of one's contrasts over the other; and so on."""
        cells, comparisons = self.population.grid(values), []
        for name in values:
            compared = [cell[name] for cell in self.population.grid({name: values[name]})]
            if len(compared) < 2:
                raise GeeError(f"A contrast needs at least two values of {name!r}.")
            comparisons.append(_comparisons(compared, pairs))
        for setting in self._grid(at):
            means = np.array([self._averaged({**setting, **cell}, scale) for cell in cells])
            for parts in itertools.product(*comparisons):
                names, weights = zip(*parts, strict=True)
                label = {"term": ":".join(values), "contrast": ", ".join(names), **setting}
                with np.errstate(invalid="ignore"):
                    vectors = np.tensordot(reduce(np.kron, weights), means, 1)
                yield from self._by_subgroup(label, vectors)

    def contrast(
        self,
        variable: str | Sequence[str],
        kind: str,
        values: ArrayLike | Mapping[str, ArrayLike] | None,
        at: At,
        pairs: bool,
        adjust: str | None,
    ) -> pd.DataFrame:
        scale, names = choose("kind", kind, SCALES), several(variable)
        if not names or len(set(names)) < len(names):
            raise GeeError(f"A contrast is of a variable, or of distinct ones, not {variable!r}.")
        if not isinstance(values, Mapping):
            values = {} if values is None else {names[0] if len(names) == 1 else "": values}
        if not set(values) <= set(names):
            raise GeeError(f"values must be a dict by variable, as in {{{names[0]!r}: [0, 1]}}.")
        rows = list(self._contrasts({name: values.get(name) for name in names}, scale, at, pairs))
        require_finite(np.array([row.vector for row in rows]), kind)
        return self._table(rows, scale.is_log, adjust)

    def _direction(self, name: str, setting: Scenario, aside: bool) -> Predictors:
        """The derivative of the design and offset in a variable; one-sided if `aside`."""
        frame = self.sample.frame
        at = numbers(frame.assign(**setting)[name])
        start, end = slopes.neighbours(at, numbers(frame[name]), aside)
        first, second = (self.population.rows({**setting, name: point}) for point in (start, end))
        design = (second.design - first.design) / (end - start)[:, None]
        return Predictors(design, (second.offset - first.offset) / (end - start))

    def _effect(self, name: str, at: At) -> Iterator[_Row]:
        terms, frame, difference = self.sample.terms, self.sample.frame, SCALES["difference"]
        if self.population.is_discrete(name):
            yield from self._contrasts({name: None}, difference, at)
            return
        if jumps := slopes.has_jump(terms, frame, name):
            steps = slopes.plateaus(terms, frame, name)
            is_flat = not any(map(np.any, self._direction(name, {}, aside=True)))
            if is_flat and 1 < len(steps) <= MOST_VALUES:
                short = {f"{s} vs {steps[0]}": f"{s:g} vs {steps[0]:g}" for s in steps[1:]}
                for label, vector in self._contrasts({name: steps}, difference, at):
                    yield _Row({**label, "contrast": short.get(str(label["contrast"]))}, vector)
                return
            warn(
                f"The formula has a step in {name!r}, and the slope leaves that jump out. For the "
                f"whole effect, use fit.contrast({name!r}, values=[...])."
            )
        for setting in self._grid(at):
            vectors = self._averaged(setting, along=self._direction(name, setting, jumps))
            yield from self._by_subgroup({"term": name, "contrast": "slope", **setting}, vectors)

    def effects(self, variables: str | Sequence[str] | None, at: At) -> pd.DataFrame:
        variables = self.sample.terms.columns if variables is None else variables
        names = [variables] if isinstance(variables, str) else list(variables)
        if not names:
            raise GeeError("The model has no variables, so it has no marginal effects.")
        return self._table([row for name in names for row in self._effect(name, at)])

    def curve(
        self,
        variable: str,
        values: ArrayLike | None,
        reference: object,
        at: At,
        exponentiate: bool,
        adjust: str | None,
    ) -> pd.DataFrame:
        values = self.population.points(variable) if values is None else values
        points = self._grid({variable: values})
        if pd.api.types.is_list_like(reference):
            raise GeeError(f"reference is one value of {variable!r}, not {reference!r}.")
        rows: list[_Row] = []
        for setting in self._grid(at):
            if variable in setting:
                raise GeeError(f"The curve is along {variable!r}. Give its points as values=.")
            base = (
                0 if reference is None else self._averaged({**setting, variable: reference}, None)
            )
            for label in ({**point, **setting} for point in points):
                change = self._averaged(label, None) - base
                rows += self._by_subgroup(label, self.sample.family.direction * change)
        estimates = self._estimates(rows, self.sample.family.predictor_labels)
        return estimates._replace(is_log=exponentiate).table(self.level, adjust)
