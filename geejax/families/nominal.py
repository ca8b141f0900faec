"""Unordered levels: each has its own coefficients, for its log odds against the first."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geejax.errors import GeeError, listing
from geejax.families.categorical import FLOOR, Categorical
from geejax.families.family import Coefficients, Family, Slices
from geejax.families.links import MEAN_LINKS, ModelLink
from geejax.families.standard import BINOMIAL
from geejax.tensors.blocks import Data


class Nominal(Categorical):
    local_odds = ("time",)
    links = {"logit": MEAN_LINKS["logit"]}

    def expected(self, link: ModelLink, eta: Array) -> Array:
        return jax.nn.softmax(jnp.concatenate([jnp.zeros_like(eta[:1]), eta]), 0) + FLOOR

    def linked(self, link: ModelLink, shares: Array) -> Array:
        return jnp.log(shares[1:] / shares[:1])

    def expanded(self, data: Data) -> Data:
        if data.blocks[0].offset is not None:
            raise GeeError(
                "A nominal outcome has a predictor for each level, so it takes no offset."
            )
        return super().expanded(data)

    @property
    def predictor_labels(self) -> Sequence[Hashable]:
        return self.levels[1:]

    def coefficient_names(
        self, columns: Sequence[str], terms: Slices
    ) -> tuple[Sequence[str], Slices]:
        spans = {**{name: [j] for j, name in enumerate(columns)}, **terms}
        starts = range(0, self.places * len(columns), len(columns))
        names = [f"{name}[{level}]" for level in self.levels[1:] for name in columns]
        positions = {term: [a + j for a in starts for j in span] for term, span in spans.items()}
        return names, positions

    def coefficient_label(self, name: str) -> str:
        level = next(level for level in self.levels[1:] if name.endswith(f"[{level}]"))
        return f"{level} ~ {name.removesuffix(f'[{level}]')}"

    def remark(self, outcome: str) -> str:
        names = ", ".join(map(str, self.levels))
        return f"Levels of {outcome}: {names}. Each is compared with the first, {self.levels[0]}."

    def reordered(self, coef: Coefficients, order: Sequence[int]) -> Coefficients:
        by_level = {term: np.append(0, values)[list(order)] for term, values in coef.items()}
        return {term: values[1:] - values[0] for term, values in by_level.items()}

    def stated(
        self, link: str, coef: Mapping[str, float], cuts: Sequence[float] | None
    ) -> tuple[Self, Coefficients]:
        super().stated(link, {}, cuts)  # refuses cuts
        family, parsed = self, {name: re.fullmatch(r"(.+)\[([^\[\]]+)\]", name) for name in coef}
        if not self.levels:
            labels = (match[2] for match in parsed.values() if match)
            numbered = [int(label) for label in labels if re.fullmatch("[0-9]{1,3}", label)]
            family = self.having(range(max([1, *numbered]) + 1))
        others, by_term = list(map(str, family.levels[1:])), Coefficients()
        for name, match in parsed.items():
            if match is None or match[2] not in others:
                raise GeeError(
                    f"A nominal design's coefficients are named by term and level, as in "
                    f"'arm[{others[0]}]', but one is {name!r}. The first level is the baseline, "
                    f"and the others are {listing(others)}."
                )
            by_term.setdefault(match[1], np.zeros(len(others)))[others.index(match[2])] = coef[name]
        return family, by_term


NOMINAL = Nominal(
    BINOMIAL.variance, link="logit", lower=0.0, upper=1.0, name="nominal", ordered=False
)


def nominal(*levels: object) -> Family:
    """The nominal family with these levels. The first is the baseline."""
    return NOMINAL.declaring(levels)
