"""A solved batch, and everything that can be had from it without solving it again."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from geejax import limits
from geejax.equations.dispersion import Dispersion
from geejax.equations.model import Model
from geejax.equations.status import Status, converged
from geejax.errors import GeeError, listing, warn
from geejax.inference import corrections, covariances, criteria, degrees, diagnostics
from geejax.inference.covariances import ESTIMATORS, Estimator, Request
from geejax.inference.hypotheses import span
from geejax.inference.pieces import Pieces
from geejax.inference.whitened import WhitenedFit
from geejax.resampling.refits import Refits, refit
from geejax.resampling.schemes import Resampling
from geejax.runtime.compiler import meanwhile
from geejax.runtime.runner import Kernel, shared
from geejax.runtime.threads import side_by_side
from geejax.runtime.waiting import activity
from geejax.solver.driver import Guess, Problem, Solver
from geejax.solver.loop import Solution
from geejax.tensors.blocks import Data, Params, occupied

INFLATED = 1e6  # a variance inflation above this costs a covariance too many digits


@dataclass(frozen=True)
class _Moves:
    """Each cluster's corrected influence on β as a function of the pieces."""

    correction: corrections.Correction

    def __call__(self, pieces: Pieces) -> Array:
        return pieces.sandwich.moves(self.correction)


def _evaluate(
    model: Model,
    visits: int,
    functions: tuple[Callable[..., Any], ...],
    data: Data,
    theta: Params,
    refitted: tuple[Refits | None, ...],
    extra: tuple[Any, ...],
) -> list[Any]:
    fit = WhitenedFit(model, data, theta, visits)
    return [f(Pieces(fit, refits), *extra) for f, refits in zip(functions, refitted, strict=True)]


@dataclass
class Solved:
    """A problem and its solution. What is computed from them is kept."""

    problem: Problem
    solution: Solution
    was_guessed: bool = False  # the user chose its start
    _cache: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def of(
        problem: Problem, compute: Callable[["Solved"], object], guess: Guess | None = None
    ) -> "Solved":
        """Solve, and then `compute`. It also computes on a blank, to compile that early."""
        reduced = problem.by_cell
        with meanwhile(lambda: compute(Solved.blank(problem)), runs=problem.is_small):
            solved = Solved(problem, Solver(reduced, guess=guess).estimate(), guess is not None)
        compute(solved)
        return solved

    @staticmethod
    def blank(problem: Problem) -> "Solved":
        """Stands for a solved fit where only its shapes count."""
        theta = shared(problem.model.zeros(problem.data))
        theta = jax.tree.map(lambda a: np.broadcast_to(a, (problem.count, *a.shape[1:])), theta)
        status = np.full(1, Status.RUNNING, np.int32)
        step = theta[problem.model.lead.name]
        return Solved(problem, Solution(theta, status, status * 0, np.zeros((1, 1)), step))

    def __getstate__(self) -> dict[str, Any]:
        """The cache is left out, since its keys may be functions that cannot be pickled."""
        return {**vars(self), "_cache": {}}

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def converged(self) -> np.ndarray:
        return converged(self.solution.status)

    @property
    def chosen_root(self) -> Guess | None:
        """If the user chose this fit's start: one that keeps related fits to the same root."""
        return {"corr": self.solution.theta["corr"][0]} if self.was_guessed else None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of estimates in each part."""
        return self.model.sizes(self.solution.theta)

    @property
    def p(self) -> int:
        return self.problem.data.basis.shape[-1]

    @property
    def n_coefficients(self) -> int:
        return self.model.n_coefficients(self.solution.theta)

    @property
    def gee(self) -> "Solved":
        """Without the equations that are solved after the GEE, and so cannot move it."""
        if not (after := self.model.after):
            return self
        model, data = self.model.without(after), self.problem.data
        if not model.stacked:
            data = data._replace(blocks=tuple(b._replace(columns=None) for b in data.blocks))
        theta = {name: self.solution.theta[name] for name in model.zeros(data)}
        problem = replace(self.problem, model=model, data=data)
        return Solved(problem, self.solution._replace(theta=theta), self.was_guessed)

    def part(self, part: str) -> slice:
        return span(self.sizes, part)

    @cached_property
    def estimates(self) -> np.ndarray:
        """Each replicate's estimates of all parts."""
        return self.model.estimates(np.asarray(self.problem.data.basis), self.solution.theta)

    def undetermined(self, part: str) -> np.ndarray:
        """For each replicate and estimate, whether the data say nothing of it.

        A correlation without pairs is refused beforehand if all replicates plan the same rows.
        Otherwise it stays at its start, which is mostly 0.
        """
        span, blocks = self.part(part), self.problem.data.blocks
        masks = jax.tree.leaves([(block.layout.mask, block.weight) for block in blocks])
        alpha = self.solution.theta["corr"][self.converged]
        is_suspect = self.model.weights or any(len(m) > 1 for m in masks) or not alpha.all()
        if not (span.stop > self.part("corr").start and alpha.size and is_suspect):
            return np.zeros(self.estimates[:, span].shape, bool)
        if diagnostics.undetermined not in self._cache:
            flags = self.evaluate([diagnostics.undetermined], reads_rows=False)[0]
            self._cache[diagnostics.undetermined] = flags & self.converged[:, None]
        return self._cache[diagnostics.undetermined][:, span]

    def reported(self, part: str) -> np.ndarray:
        """Each replicate's estimates of a part, with NaN for those that are `undetermined`."""
        return np.where(self.undetermined(part), np.nan, self.estimates[:, self.part(part)])

    @property
    def negative_binomial_theta(self) -> np.ndarray:
        if not self.model.find(Dispersion):
            raise GeeError(
                "Only family=geejax.negative_binomial(), with no value, estimates theta."
            )
        with np.errstate(divide="ignore"):
            return 1 / self.solution.theta[Dispersion.name][:, 0]

    @cached_property
    def n_clusters(self) -> np.ndarray:
        return np.broadcast_to(occupied(self.problem.data).sum(1), self.problem.count)

    @cached_property
    def loses_digits(self) -> bool:
        """Whether the user's columns are so nearly collinear that covariances cancel."""
        if self.model.after:  # they read β in the user's basis, so no other can stand in
            return False
        basis, cobasis = np.asarray(self.problem.data.basis), np.asarray(self.problem.data.cobasis)
        with np.errstate(all="ignore"):
            return bool(((basis**2).sum(2) * (cobasis**2).sum(1) > INFLATED).any())

    def evaluate(
        self,
        functions: Sequence[Callable[..., Any]],
        *extra: Any,
        visits: int = 0,
        refitted: Sequence[Refits | None] | None = None,
        weight: float = 1.0,
        reads_rows: bool = True,
    ) -> list[Any]:
        """Functions of the pieces, in one kernel. `weight` is their cost beside an iteration's."""
        problem = self.problem if reads_rows else self.problem.by_cell
        kernel = Kernel(_evaluate, (self.model, visits, tuple(functions)))
        resampled = tuple(refitted or [None] * len(functions))
        arguments = (problem.data, self.solution.theta, resampled, extra)
        return problem.run(kernel, arguments, problem.count, weight)

    def n_times(self, estimators: Sequence[Estimator]) -> int:
        """The number of distinct times if any of these pools residuals by time, and else 0."""
        return next((self.problem.count_times(e.name) for e in estimators if e.by_time), 0)

    def check(self, request: Request) -> None:
        """Refuse an estimator that these data cannot support."""
        estimator, clusters = request.estimator, int(self.n_clusters.max())
        estimator.check(self.model)
        if request.joint or estimator.observed:
            self.check_joint()
        if request.joint and not estimator.joint:
            others = listing((name for name, e in ESTIMATORS.items() if e.joint), 30)
            raise GeeError(f"{estimator.name} covers only the mean. For the rest use: {others}.")
        spent = {"": 0, "p": self.n_coefficients, "all": self.part("all").stop}[estimator.spends]
        if clusters <= spent:
            raise GeeError(
                f"{estimator.name} needs more clusters than parameters, but there are {clusters} "
                f"clusters and {spent} parameters. Use a smaller model, or another cov."
            )
        if estimator.correction is corrections.bell_mccaffrey:
            shapes = [block.y.shape[1:] for block in self.problem.data.blocks]
            numbers = max(8.0 * n * n * k for _, n, k in shapes)
            limits.check_numbers(numbers, "cr2", "Use kc, which forms no n×n matrix.")
        if (times := self.n_times([estimator])) > limits.POOLED_TIMES:
            raise GeeError(
                f"{estimator.name} pools residuals by time, and would need a {times:,}×{times:,} "
                f"matrix. The limit is {limits.POOLED_TIMES:,} times. Use md or kc."
            )

    def check_joint(self) -> None:
        self.model.require_joint()
        slots = sum(block.y.shape[1] * block.y.shape[3] for block in self.problem.data.blocks)
        numbers = slots * float(self.part("all").stop) ** 2
        limits.check_numbers(numbers, "The joint covariance", "Use fewer parameters.")

    def weight(self, requests: Sequence[Request]) -> float:
        """The memory that these covariances need, beside that of an iteration."""
        p, d, problem = self.p, self.part("all").stop, self.problem
        numbers = [problem.footprint]
        for request in requests:
            whole_slope = request.joint or request.estimator.observed
            for block in problem.data.blocks:
                _, tiles, n, clusters = block.y.shape
                if request.estimator.correction is corrections.bell_mccaffrey:
                    numbers.append(clusters * n * n * p / 4)
                if whole_slope:  # each cluster on its own, with a tangent for each parameter
                    rows = n * n / 2 if self.model.visits_pairs else n
                    numbers.append(clusters * d * (rows + tiles * d))
        return max(numbers) / problem.footprint

    def covariances(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """One matrix a replicate for each request. New ones are computed together."""
        new = [request for request in dict.fromkeys(requests) if request not in self._cache]
        for request in new:
            self.check(request)
        if new:
            with activity("computing covariances"):
                self._refit_together(new)
                self._compute(new)
        return [self._cache[request] for request in requests]

    def _refit_together(self, requests: Sequence[Request]) -> None:
        """For a small fit, each kind of refit compiles beside the kernel that will read them.

        The most numerous go first, so that they run while the rest compile.
        """
        schemes = dict.fromkeys(filter(None, (request.estimator.refits for request in requests)))
        if schemes and self.problem.is_small and self.converged[0]:
            most, *others = sorted(schemes, key=lambda s: -s.count(int(self.n_clusters[0])))
            reading = partial(Solved.blank(self.problem)._compute, requests)
            jobs: list[Callable[[], object]] = [reading, *(partial(self.refits, s) for s in others)]
            with meanwhile(partial(side_by_side, jobs)):
                self.refits(most)

    def _compute(self, requests: Sequence[Request]) -> None:
        estimators = [request.estimator for request in requests]
        refitted = [self.refits(e.refits) if e.refits else None for e in estimators]
        visits, weight = self.n_times(estimators), self.weight(requests)
        rows = any(estimator.reads_rows for estimator in estimators)
        functions: list[Callable[..., Any]] = [*requests, covariances.rounding]
        solved = self if all(e.built_in for e in estimators) else self.with_given_design()
        *matrices, self._cache[covariances.rounding] = solved.evaluate(
            functions, visits=visits, refitted=[*refitted, None], weight=weight, reads_rows=rows
        )
        self._cache.update(zip(requests, matrices, strict=True))

    def with_given_design(self) -> "Solved":
        return Solved(self.problem.with_given_design(), self.solution)

    def covariance(self, estimator: Estimator, part: str = "mean") -> np.ndarray:
        span = self.part(part)
        joint = part != "mean" or Request(estimator, True) in self._cache
        return self.covariances([Request(estimator, joint)])[0][:, span, span]

    def moves(self, estimator: Estimator) -> np.ndarray:
        """For each replicate and slot, the influence on β under the estimator's correction."""
        function = _Moves(estimator.correction)
        if function not in self._cache:
            weight, rows = self.weight([Request(estimator)]), estimator.reads_rows
            self._cache[function] = self.evaluate([function], weight=weight, reads_rows=rows)[0]
        return self._cache[function]

    def vanishing(self, estimator: Estimator) -> np.ndarray:
        """For each replicate and coefficient, whether its variance is zero but for rounding."""
        variance = self.covariance(estimator).diagonal(0, 1, 2)
        least = self._cache[covariances.rounding].diagonal(0, 1, 2)
        return (variance < 100 * least) & self.converged[:, None] & estimator.built_in

    def refits(self, scheme: Resampling) -> Refits:
        if scheme not in self._cache:
            self._cache[scheme] = refit(self.problem.by_cell, self.solution, scheme)
        return self._cache[scheme]

    def check_degrees(
        self,
        df: str | float,
        contrasts: np.ndarray,
        of_mean: Collection[str] = degrees.APPROXIMATIONS,
    ) -> None:
        """Refuse them if they are undefined, as those `of_mean` are for other parameters."""
        degrees.check(self.model, df)
        p, clusters = self.n_coefficients, self.n_clusters.max()
        if (less := degrees.spent(df, p)) and clusters <= less:
            needed = "coefficients" if df == "k-p" else less
            raise GeeError(
                f'df="{df}" needs more clusters than {needed}, but there are {clusters} '
                f"clusters and {p} coefficients."
            )
        if df in of_mean and contrasts[:, self.p :].any():
            raise GeeError(f'{df} is defined only for the mean. Use df="k-p" or "normal" here.')

    def degrees(self, estimator: Estimator, df: str | float, contrasts: np.ndarray) -> np.ndarray:
        """The denominator degrees of freedom of each contrast, for each replicate."""
        self.check_degrees(df, contrasts)
        if not (isinstance(df, str) and df in degrees.ESTIMATED):
            counted = degrees.by_count(df, self.n_clusters, self.n_coefficients)
            return np.broadcast_to(counted[:, None], (self.problem.count, len(contrasts)))
        joint = bool(contrasts[:, self.p :].any())
        self.check(request := Request(estimator, joint))
        estimator.check_degrees(df)
        function, contrasts = (
            degrees.estimated(df, estimator),
            contrasts[:, : None if joint else self.p],
        )
        if (key := (function, contrasts.tobytes(), joint)) not in self._cache:
            if df == "own":
                values = self._as_estimator_sees(function, shared(contrasts), request)
                if (np.isnan(values).any(1) & self.converged).any():
                    warn(f"The df of {estimator.name!r} is not positive, so its tests are NaN.")
            else:
                rows = estimator.correction is corrections.bell_mccaffrey
                values = self.evaluate([function], shared(contrasts), weight=4, reads_rows=rows)[0]
            self._cache[key] = values
        return self._cache[key]

    def _as_estimator_sees(self, function: Callable, extra: object, request: Request) -> np.ndarray:
        """A function of the pieces that a user's estimator gets."""
        scheme, weight = request.estimator.refits, self.weight([request])
        refitted = [self.refits(scheme) if scheme else None]
        return self.with_given_design().evaluate(
            [function], extra, refitted=refitted, weight=weight
        )[0]

    @property
    def _ingredients(self) -> criteria.Ingredients:
        if criteria.ingredients not in self._cache:  # a cached_property would lock other fits out
            self._cache[criteria.ingredients] = self.evaluate([criteria.ingredients])[0]
        return self._cache[criteria.ingredients]

    @property
    def scale(self) -> np.ndarray:
        """φ, averaged over the rows."""
        return self._ingredients.scale

    @np.errstate(all="ignore")
    def criteria(self, scale: ArrayLike | None = None) -> dict[str, np.ndarray]:
        return criteria.combine(self._ingredients, self.p, self.sizes["corr"], scale)

    @np.errstate(all="ignore")
    def comparable(self, scale: ArrayLike) -> dict[str, np.ndarray]:
        return criteria.comparable(self._ingredients, self.p, self.sizes["corr"], scale)
