"""A user's own estimating equation: the record that they write, and the engine's form of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from geejax.equations.equation import Reading, Shape, StackedEquation, StackedRows
from geejax.equations.model import PARTS
from geejax.equations.status import Fault
from geejax.equations.working import Point
from geejax.errors import GeeError, choose, listing, several
from geejax.tensors.blocks import Params
from geejax.user_functions.frozen import trace
from geejax.user_functions.indices import in_range
from geejax.user_functions.mistakes import Strict, explained
from geejax.user_functions.watched import Watched

SAME = 1e-9  # beside the largest, the difference in a value that is only rounding
SOME_ROWS = 4  # of a cluster, where only the form of a function counts

RowFunction = Callable[[Mapping[str, Array], Mapping[str, Array]], Any]


@dataclass(frozen=True, eq=False)
class Equation:
    """An estimating equation: `function(theta, row)` gives scores, whose sum is set to 0.

    `theta` maps each part's name to its vector. `row` has the `columns`: names, or a dict from a
    name to a column or to a formula such as "~ x + z", whose design row it then holds. The scores
    are shaped like `start`, which is a list, or a dict that also names the parameters.

    With `by="cluster"`, `row` holds a cluster's rows as arrays, of which `row["mask"]` marks the
    real ones. `weight(theta, row)` gives each row a sampling weight in the GEE.
    """

    function: RowFunction
    start: ArrayLike | Mapping[str, float]
    _: KW_ONLY
    name: str
    columns: str | Sequence[str] | Mapping[str, str] = ()
    by: str = "row"
    weight: RowFunction | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or not (self.weight is None or callable(self.weight)):
            raise GeeError("An Equation, and its weight, are JAX functions of (theta, row).")
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise GeeError(f'An equation\'s name is one word, such as "ratio", not {self.name!r}.')
        if self.name in (*PARTS, "all"):
            raise GeeError(f"An equation cannot be named {self.name!r}, which is a part of a fit.")
        choose("by", self.by, dict.fromkeys(("row", "cluster")))
        _start(self)
        _readings(self)


def _start(equation: Equation) -> dict[str, float]:
    """The starting values by their labels."""
    name, start = equation.name, equation.start
    labels = list(start.keys()) if hasattr(start, "keys") else None
    try:
        values = np.array(start if labels is None else [start[j] for j in labels], float, ndmin=1)  # type: ignore[index]
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise GeeError(f"The start of the equation {name!r} needs a number for each parameter.")
    numbered = [name] if len(values) == 1 else [f"{name}[{j}]" for j in range(len(values))]
    return dict(zip(map(str, labels or numbered), values.tolist(), strict=True))


def _readings(equation: Equation) -> tuple[Reading, ...]:
    columns = equation.columns
    pairs = columns.items() if isinstance(columns, Mapping) else ((c, c) for c in several(columns))
    readings = []
    for key, text in pairs:
        if not (isinstance(key, str) and isinstance(text, str)) or "~" in key:
            raise GeeError(
                f"The columns of the equation {equation.name!r} are names, or a dict of names and "
                'formulas, as in {"y": "cost", "x": "~ arm + age"}.'
            )
        if key == "mask" and equation.by == "cluster":
            raise GeeError('With by="cluster", row["mask"] marks the rows. Name the column anew.')
        readings.append(Reading(key, text, "design" if "~" in text else "number"))
    return tuple(readings)


def _padded(rows: StackedRows, source: Array, extra: int = 0) -> dict[str, Array]:
    """The columns with each cluster's row `source` in all its padding, and `extra` more of that."""

    def filled(values: Array) -> Array:
        lead = (1,) * (values.ndim - 2)
        copy = jnp.take_along_axis(values, source.reshape(*lead, 1, -1), -2)
        values = jnp.where(rows.live.reshape(*lead, *rows.live.shape), values, copy)
        return jnp.concatenate([values, *[copy] * extra], -2)

    mask = jnp.pad(rows.live, [(0, extra), (0, 0)])
    return jax.tree.map(filled, rows.columns) | {"mask": mask}


@dataclass(frozen=True)
class ByRow(StackedEquation):
    """A user's function of one row."""

    function: Watched | None = None
    weight: Watched | None = None
    first_values: tuple[float, ...] = ()

    @property
    def title(self) -> str:  # type: ignore[override]
        name = getattr(self.function and self.function.function, "__name__", "<lambda>")
        is_telling = name not in ("<lambda>", self.label)
        return f"The equation {self.label!r}" + f" (the function {name})" * is_telling

    @property
    def gives_weights(self) -> str:  # type: ignore[override]
        return f"the weights of {self.label}" if self.weight else ""

    def start(self, point: Point) -> Params:
        return {self.name: np.array(self.first_values)}

    def _called(
        self, watched: Watched, shape: tuple[int, ...], theta: Params, row: Params
    ) -> Array:
        """One of the functions, on one row or cluster. One number may stand for a weight's."""
        of_weight = watched is self.weight
        cure = " An equation that weights the GEE is solved before it." * self.is_before

        def calling() -> Array:  # of no arguments, so that its trace holds only what it reads
            columns = Strict("column", row, " List it in the equation's columns.")
            value = watched.function(Strict("part", theta, cure), columns)
            if isinstance(value, Mapping) and set(value) == set(self.parameters):
                value = [value[label] for label in self.parameters]
            if value is None or isinstance(value, Mapping):
                raise GeeError(f"It returned {value and list(value)}, not an array or a list.")
            value = jnp.hstack(value) if isinstance(value, list | tuple) else value
            if jnp.iscomplexobj(value):
                raise GeeError("It returned complex numbers.")
            return jnp.asarray(value, float)

        with explained(f"{self.title} failed{' in its weight' * of_weight}."):
            value = watched.traced(partial(in_range, calling))
            if of_weight and value.size == 1:
                return jnp.broadcast_to(value.reshape(()), shape)
            if jnp.atleast_1d(value).shape != shape:
                needed = f"its start has the parameters {listing(self.parameters)}"
                raise GeeError(
                    f"It returned shape {value.shape}, not {shape}: "
                    f"{'a row has one weight' if of_weight else needed}."
                )
        return value.reshape(shape)

    def _of_rows(
        self, watched: Watched, shape: tuple[int, ...], rows: StackedRows, estimates: Params
    ) -> Float[Array, "*shape n K"]:
        def one(row: Params, live: Array) -> Array:
            return jnp.where(live, self._called(watched, shape, estimates, row), 0)

        return jax.vmap(jax.vmap(one, -1, -1), -1, -1)(rows.columns, rows.live)

    def cluster_scores(self, rows: StackedRows, estimates: Params) -> Array:
        assert self.function is not None
        scores = self._of_rows(self.function, (len(self.parameters),), rows, estimates)
        return (scores * rows.weight[None]).sum(1)

    def row_weights(self, rows: StackedRows, estimates: Params) -> Array:
        assert self.weight is not None
        return self._of_rows(self.weight, (), rows, estimates)

    def parts_read(self, shapes: Mapping[str, Shape], sizes: Mapping[str, int]) -> set[str]:
        def both(estimates: Params) -> object:
            columns = {key: jnp.zeros((*shape, SOME_ROWS, 1)) for key, shape in shapes.items()}
            rows = StackedRows(columns, jnp.ones((SOME_ROWS, 1), bool), jnp.ones((1, 1)))
            weights = self.weight and self.row_weights(rows, estimates)
            return self.cluster_scores(rows, estimates), weights

        labels = sorted(sizes)
        traced = trace(both, {label: np.zeros(sizes[label]) for label in labels})[0].jaxpr
        used = {id(v) for v in (*traced.outvars, *(v for e in traced.eqns for v in e.invars))}
        return {label for label, v in zip(labels, traced.invars, strict=True) if id(v) in used}


class ByCluster(ByRow):
    """A user's function of a cluster's rows. Its padding repeats its first row."""

    def _of_clusters(self, watched: Watched, columns: Params, estimates: Params) -> Array:
        """For the scores (d, K), and for the weights (n, K)."""
        size = len(columns["mask"] if watched is self.weight else self.parameters)
        rows_first = jax.tree.map(lambda values: jnp.moveaxis(values, -2, 0), columns)
        values = jax.vmap(partial(self._called, watched, (size,), estimates), -1, -1)(rows_first)
        mask = columns["mask"] if watched is self.weight else columns["mask"].any(0)[None]
        return jnp.where(mask, values, 0)

    def cluster_scores(self, rows: StackedRows, estimates: Params) -> Array:
        assert self.function is not None
        scores = self._of_clusters(self.function, _padded(rows, rows.live.argmax(0)), estimates)
        return scores * rows.weight.max(0, keepdims=True)

    def row_weights(self, rows: StackedRows, estimates: Params) -> Array:
        assert self.weight is not None
        return self._of_clusters(self.weight, _padded(rows, rows.live.argmax(0)), estimates)

    def faults(self, rows: StackedRows, estimates: Params) -> dict[Fault, Array]:
        """Each function must give the same with more padding, and with other values in it."""
        first, last = rows.live.argmax(0), len(rows.live) - 1 - rows.live[::-1].argmax(0)
        paddings = (_padded(rows, first), _padded(rows, first, 1), _padded(rows, last, 1))
        differs = jnp.zeros((), bool)
        for watched in filter(None, (self.function, self.weight)):
            usual, *others = (self._of_clusters(watched, each, estimates) for each in paddings)
            for other in others:
                gap = abs(other[: len(usual)] - usual)
                differs |= (gap > SAME * abs(usual).max(1, keepdims=True)).any()
        uneven = rows.live & (rows.weight < rows.weight.max(0, keepdims=True) * (1 - SAME))
        return {Fault.PADDING: differs, Fault.UNEVEN_SAMPLING: uneven.any()}


def of(equation: Equation) -> StackedEquation:
    """The engine's form, with the functions held at the values that they read now."""
    start, kind = _start(equation), ByCluster if equation.by == "cluster" else ByRow
    weight = None if equation.weight is None else Watched.of(equation.weight)
    named, function = (
        (equation.name, _readings(equation), tuple(start)),
        Watched.of(equation.function),
    )
    return kind(*named, function=function, weight=weight, first_values=tuple(start.values()))
