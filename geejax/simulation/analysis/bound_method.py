"""A `Method` on one setting: in a kernel that draws and sums, or on the host, frame by frame."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Float, Int, UInt32

from geejax.errors import GeeError, choose, warn
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Kernel, in_slabs, launch, placed
from geejax.simulation.analysis import data_sets, findings, truth
from geejax.simulation.analysis.findings import Finding, Labels, Moments
from geejax.simulation.analysis.method import Method
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.draws import generator
from geejax.simulation.draws.generator import Numbers, Recipe
from geejax.simulation.experiment import replicate
from geejax.simulation.experiment.chunks import CHUNK_NUMBERS, CHUNK_REPS
from geejax.tensors.blocks import Values, library
from geejax.user_functions import frozen, lapack, mistakes

FIELDS = ("estimate", "std_error", "df", "p_value")
SUMMED = ("estimate", "std_error", "covered", "rejected")
LARGE_DF = 1e9  # from which a t distribution is taken as normal
_CALLING = threading.Lock()  # a host's function may seed a global generator, or call R


def _checked(result: object, xp: ModuleType) -> dict[str, dict[str, Values]]:
    """A function's result, with one number for each target and field."""

    def scalar(value: object) -> Values:
        return xp.asarray(value, float).reshape(())

    if not (isinstance(result, Mapping) and all(isinstance(v, Mapping) for v in result.values())):
        raise GeeError('It must return a dict by target, as in {"arm": {"estimate": 0.3}}.')
    for target, numbers in result.items():
        for name, value in numbers.items():
            choose("result", name, dict.fromkeys(FIELDS))
            if np.size(value) != 1:
                raise GeeError(f"Its {name} of {target!r} has shape {np.shape(value)}, not ().")
        if "estimate" not in numbers and set(numbers) != {"p_value"}:
            raise GeeError(f"For {target!r} it needs an estimate, or only a p_value.")
    return {str(t): {n: scalar(v) for n, v in result[t].items()} for t in result}


def _valid(numbers: Mapping[str, Values]) -> dict[str, Values]:
    """With NaN for a number that is out of its range, and for all of them if the estimate is."""
    xp = library(numbers)
    is_estimated = xp.isfinite(numbers.get("estimate", 0.0))
    rules: dict[str, Callable[[Values], Values]] = {
        "estimate": xp.isfinite,
        "std_error": lambda error: (error > 0) & (error < np.inf),
        "df": lambda df: df > 0,
        "p_value": lambda p: (p >= 0) & (p <= 1),
    }
    return {n: xp.where(is_estimated & rules[n](v), v, np.nan) for n, v in numbers.items()}


class BoundMethod:
    """What both kinds share. `padded` has no room beyond its own setting."""

    def __init__(self, method: Method, padded: PaddedSetting) -> None:
        self.method, self.padded = method, padded
        self.title = f"The method {method.name!r}"

    def _labels(self, target: str) -> Labels:
        true, metric = truth.of_target(self.padded, target, self.method.link)
        return Labels(target=target, hypothesis=f"{target} = 0", metric=metric, truth=true)

    def _finding(self, target: str, given: findings.Numbers) -> Finding:
        labels, method = self._labels(target), self.method
        numbers = findings.completed(given, labels.truth, method.level, method.alpha)
        is_known = np.isfinite(numbers["estimate" if "estimate" in numbers else "p_value"])
        return Finding(labels, numbers, np.where(is_known, "converged", "undefined"))

    def findings(self, replicates: range, plan: Plan) -> list[Finding]:
        raise NotImplementedError

    def sums(self, replicates: range, plan: Plan) -> list[tuple[Labels, Moments]]:
        return [(found.labels, found.moments) for found in self.findings(replicates, plan)]


class OnHost(BoundMethod):
    def __init__(self, method: Method, padded: PaddedSetting, reported: set[str]) -> None:
        """`reported` holds the names of the methods whose first failure has been."""
        super().__init__(method, padded)
        self.reported = reported

    def _result(self, frame: object, number: int) -> dict[str, dict[str, Any]]:
        with _CALLING:
            try:
                result = self.method.function(frame, self.padded.seed_of(number))
            except Exception as error:
                if self.method.name not in self.reported:
                    self.reported.add(self.method.name)
                    warn(
                        f"{self.title} raised an error, first in replicate {number}. Each such "
                        f"replicate counts as failed. {mistakes.cause(error)}"
                    )
                return {}
        with mistakes.explained(f"{self.title} failed."):
            return _checked({} if result is None else result, np)

    def findings(self, replicates: range, plan: Plan) -> list[Finding]:
        table, given = data_sets.of(self.padded, replicates, plan), dict[str, dict[str, Any]]()
        for number, frame in table.groupby("replicate"):
            for target, numbers in self._result(frame.reset_index(drop=True), number).items():
                for name, value in numbers.items():
                    column = given.setdefault(target, {})
                    column.setdefault(name, np.full(len(replicates), np.nan))
                    column[name][replicates.index(number)] = value
        if not given:
            blank = dict.fromkeys(("p_value", "rejected"), np.full(len(replicates), np.nan))
            return [Finding(Labels(), blank, np.full(len(replicates), "undefined"))]
        return [self._finding(target, _valid(numbers)) for target, numbers in given.items()]


@dataclass(frozen=True)
class _Traced:
    """The function, held at the values that it read when the run began."""

    fields: tuple[tuple[str, tuple[str, ...]], ...]  # that it gives, by target
    fingerprint: str
    traced: ClosedJaxpr = field(compare=False)

    def __call__(self, data: Mapping[str, Array], key: Array) -> Float[Array, "T 4"]:
        return lapack.singly(jaxpr_as_fun(self.traced), *jax.tree.leaves(data), key)[0]


class _Arrays(NamedTuple):
    numbers: tuple[Numbers, ...]
    known: Mapping[str, Float[Array, " N"]]
    used: Bool[Array, " N"]
    truth: Float[Array, " T"]
    tails: Float[Array, " 2"]  # of the interval, and of the test


def _two_sided(t: Array, df: Array) -> Array:
    finite = jnp.minimum(df, LARGE_DF)
    by_t = lax.betainc(finite / 2, jnp.full_like(t, 0.5), finite / (finite + t * t))
    return jnp.where(df >= LARGE_DF, lax.erfc(abs(t) / 2**0.5), by_t)


def _verdicts(method: _Traced, arrays: _Arrays, given: Float[Array, "T 4"]) -> Float[Array, "T 4"]:
    """The `SUMMED`, as `findings.completed` has them."""
    estimate, error, df, p = given.T
    has_p = np.array(["p_value" in names for _, names in method.fields])
    distances = jnp.stack([estimate - arrays.truth, estimate]) / error[None]
    missing, usual = _two_sided(distances, jnp.stack([df, df]))
    p = jnp.where(has_p, p, usual)
    covered = jnp.where(jnp.isnan(missing), jnp.nan, missing >= arrays.tails[0])
    return jnp.stack(
        [estimate, error, covered, jnp.where(jnp.isnan(p), p, p <= arrays.tails[1])], 1
    )


def apply_method(
    recipes: tuple[Recipe, ...],
    method: _Traced,
    trials: str | None,
    sizes: tuple[int, int],
    arrays: _Arrays,
    first: UInt32[Array, ""],
    count: Int[Array, ""],
    moments: replicate.Moments,
) -> tuple[Float[Array, "chunk T 4"], replicate.Moments]:
    """The kernel: each replicate's `FIELDS`, and the moments of the `SUMMED` and of being drawn.

    `sizes` are those of the chunk and of a slab. Its replicates are numbered from `first`.
    """
    root, shape = jnp.asarray(arrays.numbers[0].root), arrays.numbers[0].shape[::-1]
    key = jax.random.fold_in(
        jax.random.wrap_key_data(root, impl="threefry2x32"), np.uint32(2**32 - 1)
    )

    def one(number: Array) -> tuple[Array, Array]:
        draws = generator.draw(recipes, arrays.numbers, number)
        mask = arrays.used if draws.mask is None else arrays.used & draws.mask
        data = {**arrays.known, **draws.covariates, "y": jnp.where(mask, draws.y, 0), "mask": mask}
        data |= {"trials": data[trials]} if trials else {}
        data = {name: values.reshape(shape) for name, values in data.items()}
        given = method(data, jax.random.fold_in(key, number))
        is_drawn = ~jnp.isnan(draws.y).any()
        return given, jnp.append(_verdicts(method, arrays, given), is_drawn)

    place = jnp.arange(sizes[0], dtype=np.uint32) % count.astype(np.uint32)
    given, summed = in_slabs(one, first + place, count, sizes[1])
    return given, replicate.added(moments, summed, jnp.arange(sizes[0]) < count)


class OnDevice(BoundMethod):
    def __init__(self, method: Method, padded: PaddedSetting) -> None:
        super().__init__(method, padded)
        self.generator, self.trials = padded.kept_generator, padded.setting.roles.get("trials")
        self.traced = self._traced()
        self.labels = [self._labels(target) for target, _ in self.traced.fields]
        true, tails = (
            np.array([each.truth for each in self.labels]),
            (1 - method.level, method.alpha),
        )
        self.arrays = _Arrays._make(
            (self.generator.numbers, padded.known, padded.used, true, np.array(tails))
        )

    def _traced(self) -> _Traced:
        fields, shape = dict[str, tuple[str, ...]](), self.padded.shape[::-1]

        def stacked(data: Mapping[str, Array], key: Array) -> Array:
            result = _checked(self.method.function(mistakes.Strict("covariate", data), key), jnp)
            if not result:
                raise GeeError("It returned no target.")
            fields.update({target: tuple(numbers) for target, numbers in result.items()})
            usual = dict.fromkeys(FIELDS, np.nan) | {"df": np.inf}
            valid = map(_valid, result.values())
            return jnp.array([list((usual | row).values()) for row in valid], float)

        names = [*self.padded.names, "y", *["trials"] * bool(self.trials)]
        data = dict.fromkeys(names, np.zeros(shape)) | {"mask": np.ones(shape, bool)}
        key = jax.eval_shape(partial(jax.random.key, impl="threefry2x32"), 0)
        with mistakes.explained(f"{self.title} failed."):
            traced = frozen.trace(stacked, data, key)[0]
        return _Traced(tuple(fields.items()), frozen.fingerprint(traced), traced)

    def _chunks(self, replicates: range, plan: Plan) -> Iterator[tuple[Array, Array]]:
        """The kernel's results for each chunk, which stay on the device."""
        numbers, device = 4 * self.generator.footprint, plan.devices()[0]
        size = plan.chunk(numbers, len(replicates))
        if device.platform == "cpu" and not plan.chunk_size:
            size = max(size, min(2 ** int(np.log2(max(CHUNK_NUMBERS / numbers, 1))), CHUNK_REPS))
        static = (
            self.generator.recipes,
            self.traced,
            self.trials,
            (size, plan.slab(numbers, size)),
        )
        kernel = Kernel(apply_method, static, of_chunk=True)
        blank = np.zeros((3, len(SUMMED) * len(self.labels) + 1))
        arrays, moments = placed((self.arrays, blank), device)
        for start in range(0, len(replicates), size):
            chunk = replicates[start : start + size]
            arguments = (arrays, np.uint32(chunk.start), np.int32(len(chunk)), moments)
            given, moments = launch(kernel, arguments, device, plan.effort)
            yield given, moments
        if np.asarray(moments)[1, -1] < 1:
            data_sets.draws(self.padded, replicates, plan)  # which says why one is not drawn

    def findings(self, replicates: range, plan: Plan) -> list[Finding]:
        given = np.concatenate([chunk for chunk, _ in self._chunks(replicates, plan)])
        return [
            self._finding(target, {n: given[: len(replicates), j, FIELDS.index(n)] for n in names})
            for j, (target, names) in enumerate(self.traced.fields)
        ]

    def sums(self, replicates: range, plan: Plan) -> list[tuple[Labels, Moments]]:
        *_, (_, total) = self._chunks(replicates, plan)
        moments, sums = (
            np.asarray(total)[:, :-1].T.reshape(-1, len(SUMMED), 3),
            list[tuple[Labels, Moments]](),
        )
        for labels, (_, names), rows in zip(self.labels, self.traced.fields, moments, strict=True):
            blank = self._finding(labels.target, dict.fromkeys(names, np.zeros(0))).numbers
            sums.append(
                (labels, {n: row for n, row in zip(SUMMED, rows, strict=True) if n in blank})
            )
        return sums
