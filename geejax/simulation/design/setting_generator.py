"""A setting's replicates, drawn on the device."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geejax.errors import GeeError, choose, warn
from geejax.runtime.plan import Effort, Plan
from geejax.runtime.runner import Kernel, run
from geejax.simulation.design.covariates import Random
from geejax.simulation.design.generated import Generated
from geejax.simulation.design.grid import Setting
from geejax.simulation.design.outcome import Outcome, term_values
from geejax.simulation.draws import attrition
from geejax.simulation.draws.by_pair import Target
from geejax.simulation.draws.sampling import Prepared, replicate_key, root_key
from geejax.tensors.arrays import Values, library

PILOTS = 16  # replicates whose covariates show the levels of those that are drawn


class Draws(NamedTuple):
    """One cluster's rows after another's, padded to the source's shape."""

    y: Float[Values, "*R N"]
    covariates: dict[str, Float[Values, "*R N"]]  # those that differ by replicate
    mask: Bool[Values, "*R N"] | None = None
    planned: Bool[Values, "*R N"] | None = None  # the mask before anyone leaves, if sizes vary


@dataclass(frozen=True)
class _Recipe:
    """What a compiled draw depends on. Settings that differ only in numbers share it."""

    shape: tuple[int, int]
    padded: tuple[int, int]
    outcome: Outcome
    random: tuple[tuple[str, Random], ...]
    generate: Generated
    drawn: tuple[str, ...]  # the covariates that differ by replicate
    visits: int
    together: bool  # a cluster's people leave at once


class _Numbers(NamedTuple):
    fixed: dict[str, np.ndarray]
    coef: dict[str, float]
    scale: float
    target: Target | None
    prepared: Prepared | None  # None: each replicate has its own means
    dropout: float | None
    leaving: dict[str, float]
    used: Bool[np.ndarray, "n K"] | None  # for `leaving`
    filled: Float[np.ndarray, "n K"] | None  # each row's chance, if sizes vary


def _flat(values: Values, shape: tuple[int, int], padded: tuple[int, int], fill: float) -> Values:
    """From (size, clusters) to rows."""
    xp, spare = library(values), [(0, room - own) for room, own in zip(padded, shape, strict=True)]
    return xp.pad(xp.broadcast_to(values, shape), spare, constant_values=fill).T.ravel()


def _keys(recipe: _Recipe, root: Array, replicate: Array) -> Array:
    """For the outcome, `generate`, dropout, and each random covariate."""
    return jax.random.split(replicate_key(root, replicate), 3 + len(recipe.random))


def _covariates(recipe: _Recipe, keys: Array) -> dict[str, Array]:
    drawn = {
        name: random.draw(keys[3 + j], recipe.shape)
        for j, (name, random) in enumerate(recipe.random)
    }
    return drawn | recipe.generate(keys[1])


def _both(mask: Array | None, other: Values) -> Array:
    return other if mask is None else mask & other


def _staying(
    recipe: _Recipe,
    numbers: _Numbers,
    covariates: Mapping[str, Values],
    y: Array,
    planned: Array,
    key: Array,
) -> Bool[Array, "n K"]:
    at_0, at_1 = (
        sum(
            b * term_values(term, {**covariates, attrition.LAG: lag})
            for term, b in numbers.leaving.items()
        )
        for lag in (0.0, 1.0)
    )
    visits = attrition.Visits._make(
        jnp.broadcast_to(own, recipe.shape).reshape(recipe.visits, -1, recipe.shape[1])
        for own in (y, planned, at_0, at_1 - at_0)
    )
    return attrition.seen(key, visits, recipe.together).reshape(recipe.shape)


def _replicate(recipe: _Recipe, numbers: _Numbers, root: Array, replicate: Array) -> Draws:
    keys = _keys(recipe, root, replicate)
    drawn = _covariates(recipe, keys)
    covariates, planned = numbers.fixed | drawn, None
    if numbers.target is None:
        y = drawn["y"]
    else:
        given = (numbers.coef, numbers.scale, numbers.target, numbers.prepared)
        y = recipe.outcome.draw(keys[0], covariates, *given)
    mask = drawn["mask"] != 0 if "mask" in drawn else None
    if numbers.filled is not None:
        rank = jax.random.uniform(jax.random.fold_in(keys[2], 1), (1, recipe.shape[1]))
        planned = rank < numbers.filled
        mask = _both(mask, planned)
    if numbers.leaving:
        due = _both(mask, numbers.used)
        mask = _staying(recipe, numbers, covariates, y, due, jax.random.fold_in(keys[2], 2))
    if numbers.dropout is not None:
        uniform = jax.random.uniform(keys[2], (1, recipe.shape[1]))
        stay = jnp.log(uniform) / jnp.log1p(-numbers.dropout)
        mask = _both(mask, jnp.arange(float(recipe.shape[0]))[:, None] <= stay)
    draws = Draws(y, {name: drawn[name] for name in recipe.drawn}, mask, planned)
    return jax.tree.map(lambda a: _flat(a, recipe.shape, recipe.padded, 0), draws)


def _pilot(recipe: _Recipe, root: Array, replicate: Array) -> dict[str, Array]:
    made = _covariates(recipe, _keys(recipe, root, replicate))
    return {name: _flat(values, recipe.shape, recipe.padded, 0) for name, values in made.items()}


class SettingGenerator:
    """Replicate r of a setting depends only on the seed, the setting and r.

    `shape` may be larger than the setting's (size, clusters), so that settings share kernels.
    """

    def __init__(self, setting: Setting, seed: int, shape: tuple[int, int]) -> None:
        self.setting, self.root, self.shape = setting, root_key(seed, setting.key), shape
        generate = Generated.of(setting.generate, setting.shape)
        made = generate.follows_key()
        varies = dict.fromkeys(setting.random, True) | made
        self.drawn = [name for name in varies if varies[name] and name not in ("y", "mask")]
        self.fixed = {name: values for name, values in setting.fixed.items() if name not in made}
        for name in {"y", "mask"} & self.fixed.keys():
            warn(
                f"A fixed covariate {name!r} does not set the {name} of a replicate; generate can."
            )
        roster, self.is_padded = setting.roster, shape != setting.shape
        self.is_generated = "y" in varies or "mask" in varies
        self.has_gaps = "mask" in varies or bool(setting.leaving or roster.size_cv)
        self.used = self.flat(roster.used, False)
        self.outcome = Outcome.of(setting, self.fixed, is_drawn="y" not in made)
        self.recipe = _Recipe(
            shape=setting.shape,
            padded=shape,
            outcome=self.outcome,
            random=tuple(setting.random.items()),
            generate=generate,
            drawn=tuple(self.drawn),
            visits=roster.visits,
            together=not roster.cohort,
        )
        self.known = {name: self.flat(values, 1.0) for name, values in self.fixed.items()}
        for name in (name for name in made if not made[name] and name not in ("y", "mask")):
            self.known[name] = self._pilots[name][0]
        for name in setting.roles.values():
            choose("covariate", name, dict.fromkeys([*self.known, *self.drawn]))
        self.kernel = Kernel(_replicate, (self.recipe,))

    @cached_property
    def arguments(self) -> tuple[_Numbers, np.ndarray]:
        """Of the kernel. A correlation that cannot be drawn is refused here."""
        setting, roster = self.setting, self.setting.roster
        target, prepared = self.outcome.prepare(setting, self.fixed)
        numbers = _Numbers(
            fixed=self.fixed,
            coef={term: setting.coef[term] for term in self.outcome.terms if prepared is None},
            scale=setting.scale,
            target=target,
            prepared=prepared,
            dropout=setting.dropout or None,
            leaving=setting.leaving,
            used=roster.used if setting.leaving else None,
            filled=roster.filled(roster.sizes)[roster.place] if roster.size_cv else None,
        )
        return numbers, self.root

    def check_feasible(self) -> None:
        self.outcome.prepare(self.setting, self.fixed)

    def flat(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """An array of the setting, as rows."""
        return _flat(values, self.setting.shape, self.shape, fill)

    @cached_property
    def _pilots(self) -> dict[str, np.ndarray]:
        arguments = (self.root[None], np.arange(PILOTS, dtype=np.uint32))
        plan = Plan(chunk_size=PILOTS, effort=Effort.QUICK)
        return run(Kernel(_pilot, (self.recipe,)), arguments, PILOTS, plan, 1)

    @property
    def pilot(self) -> Draws:
        """The first few replicates, with no outcome."""
        covariates = {name: self._pilots[name] for name in self.drawn}
        return Draws(y=np.ones((PILOTS, len(self.used))), covariates=covariates)

    @property
    def numbers(self) -> float:
        """About how many numbers one draw keeps in play."""
        size, clusters = self.setting.shape
        numbers = self.arguments[0]
        if numbers.target is None or numbers.prepared is not None:
            return 2.0 * size * clusters
        corr = numbers.target.corr
        side = size if isinstance(corr, np.ndarray) else 4 * len(corr.same)
        return 4.0 * max(size, side**2) * clusters

    def check(self, draws: Draws, replicates: np.ndarray) -> None:
        """Refuse a replicate whose own means do not allow the correlation."""
        if not self.outcome.varies or not (failed := np.isnan(draws.y).any(1)).any():
            return
        which, (size, clusters) = int(failed.argmax()), self.setting.shape
        rows = self.known | {name: values[which] for name, values in draws.covariates.items()}
        covariates = {n: v.reshape(self.shape[::-1]).T[:size, :clusters] for n, v in rows.items()}
        try:
            cause = self.outcome.sampler(self.setting, covariates).why_infeasible()
        except GeeError as error:
            cause = str(error)
        raise GeeError(f"Replicate {replicates[which]} cannot be drawn. {cause}")
