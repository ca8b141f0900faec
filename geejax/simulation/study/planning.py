"""Which of a study's settings share their kernels, and how well those are compiled.

Padding a setting to a larger shape costs time in every replicate, and a shape of its own costs one
compilation. The figures here are rough seconds on one core: only their ratios count.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, zip_longest
from typing import NamedTuple

import jax
import numpy as np

from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.packing.padding import round_up
from geejax.resampling.schemes import Resampling
from geejax.runtime.plan import Effort
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design import padded
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.room import Room
from geejax.simulation.design.setting import Setting
from geejax.simulation.experiment.analyses import CompiledAnalysis

COMPILING_DRAWS, COMPILING_A_FIT = 0.7, 3.0
A_DRAWN_ROW, A_MIXED_PAIR, A_MATCHED_PAIR = 20e-9, 0.3e-9, 50e-9
A_FITTED_ROW, A_FITTED_PAIR = 150e-9, 5e-9
ALIKE = 0.25  # of a fit's cost is left where clusters share their design and their rows
QUICK_BELOW = 0.06  # running time over the time of compiling, at full effort
FEW_RESCUES_BELOW = 1.5  # the same for a room's fits, of whose time rescues take a twentieth or so
MOST_COUNTED = 16  # settings of a kind. More of them lengthen a study, but add no compilations.
MOST_ROOMS = 32  # of a kind
FORMS_AT_ONCE = 4


class Assignment(NamedTuple):
    room: Room
    effort: Effort
    seconds: float  # for one replicate, roughly
    few_rescues: bool


class _Drawing(NamedTuple):
    """How a setting's outcomes are drawn. Each way needs a kernel of its own."""

    by_matrix: bool
    matched: bool  # each replicate has its own latent correlations
    shape: tuple[int, int] | None  # at which `generate` is traced

    @staticmethod
    def of(setting: Setting) -> "_Drawing":
        shape = None if setting.generate is None else setting.shape
        if setting.intercepts:
            return _Drawing(False, False, shape)
        try:
            method = padded.method_of(setting)
            corr = padded.correlation_of(setting, method, setting.fixed)
        except GeeError:  # `generate` gives the outcome, or else drawing it will say what is wrong
            return _Drawing(False, False, shape)
        by_matrix, has_own_means = (
            isinstance(corr, np.ndarray),
            padded.reads(setting) - {*setting.fixed},
        )
        matches = by_matrix and not (method.scale_free or method.is_latent)
        return _Drawing(by_matrix, matches and bool(has_own_means), shape)


def _form(setting: Setting) -> Hashable:
    """What sets a setting's kernels apart, beside its shape and what its analyses make of that."""
    roster, family = setting.roster, setting.family.split()[0]
    laws = tuple((name, law.distribution, law.per_cluster) for name, law in setting.random.items())
    modelled = tuple(setting.leaving) if setting.columns["dropout"] == "logistic" else ()
    outcome = (family, family.levels, setting.link, setting.method, setting.aggregated)
    names = (tuple(setting.coef), tuple(setting.fixed), tuple(setting.roles.items()))
    trial = (roster.periods, roster.has_periods, roster.cohort, tuple(setting.intercepts))
    unpadded = None if jax.threefry_partitionable.value else setting.shape
    return outcome, names, laws, modelled, trial, id(setting.generate), unpadded


def alike(settings: Sequence[Setting]) -> list[list[int]]:
    """The settings' numbers, by form and size. Neighbouring groups differ in form if they can."""
    by_form: dict[Hashable, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, setting in enumerate(settings):
        by_form[_form(setting)][setting.shape[0]].append(number)
    forms, groups = [list(sizes.values()) for sizes in by_form.values()], list[list[int]]()
    for first in range(0, len(forms), FORMS_AT_ONCE):
        for turn in zip_longest(*forms[first : first + FORMS_AT_ONCE]):
            groups += filter(None, turn)
    return groups


class _Fit(NamedTuple):
    """What an analysis compiles for one working correlation, whatever the shape."""

    model: Model
    inference: Hashable
    p: int
    cells: int  # of a cluster, if the fit sees no rows
    schemes: tuple[Resampling, ...]

    @staticmethod
    def all_of(analysis: CompiledAnalysis) -> Iterator["_Fit"]:
        for spec, candidate in zip(analysis.specs, analysis.candidates, strict=True):
            _, _, p, places, _ = candidate.template.data.blocks[0].x.shape
            cells = places if analysis.is_on_cells else 0
            yield _Fit(spec.model, (spec.inference, spec.visits), p, cells, tuple(spec.schemes))

    def seconds(self, rows: int, clusters: int) -> float:
        places, refits = self.cells or rows, sum(scheme.count(clusters) for scheme in self.schemes)
        each = A_FITTED_ROW + A_FITTED_PAIR * places * self.model.visits_pairs
        return each * places * clusters * (1 + refits / 2)


class _Kind:
    """Settings that can share kernels, and what those cost in a room."""

    def __init__(self, settings: Sequence[Setting], fits: Sequence[_Fit], reps: int) -> None:
        self.fits, self.reps = fits, reps
        self.drawing = {setting: _Drawing.of(setting) for setting in settings}

    def fitting(self, room: Room) -> float:
        """For the fits of one replicate."""
        is_drawn = room.settings[0].random or room.settings[0].generate
        differ = room.has_dropout or room.draws_sizes or is_drawn
        return sum(fit.seconds(*room.shape) for fit in self.fits) * (1 if differ else ALIKE)

    def seconds(self, room: Room) -> list[float]:
        """For one replicate of each of its settings."""
        (rows, clusters), ways = room.shape, [self.drawing[setting] for setting in room.settings]
        pairs = [A_MIXED_PAIR * way.by_matrix + A_MATCHED_PAIR * way.matched for way in ways]
        fitting = self.fitting(room)
        return [fitting + rows * clusters * (A_DRAWN_ROW + rows * pair) for pair in pairs]

    def compiling(self, room: Room) -> float:
        """Fits to cells are left out, since all rooms share those."""
        ways = {self.drawing[setting] for setting in room.settings}
        solvers = sum(1 + len(fit.schemes) for fit in self.fits if not fit.cells)
        return COMPILING_DRAWS * len(ways) + COMPILING_A_FIT * solvers

    def _smallest_rooms(self) -> list[Room]:
        """One for each shape, or for shapes that are rounded up until they are few."""
        for steps in (2**20, 8, 4, 2, 1):
            members = defaultdict(list)
            for setting, way in self.drawing.items():
                extras = (bool(setting.leaving), bool(setting.roster.size_cv), way[:2])
                members[(*round_up(np.array(setting.shape), steps), extras)].append(setting)
            if len(members) <= MOST_ROOMS:
                break
        return list(map(Room, members.values()))

    def rooms(self) -> list[Room]:
        """Join the two rooms that save most by sharing, for as long as any two do."""
        rooms, counted = self._smallest_rooms(), min(MOST_COUNTED / len(self.drawing), 1)

        @cache
        def cost(*parts: Room) -> float:
            room = Room([setting for part in parts for setting in part.settings])
            return self.compiling(room) + self.reps * counted * sum(self.seconds(room))

        def saving(pair: tuple[Room, Room]) -> float:
            return sum(map(cost, pair)) - cost(*pair)

        while len(rooms) > 1 and saving(pair := max(combinations(rooms, 2), key=saving)) >= 0:
            rooms = [room for room in rooms if room not in pair]
            rooms.append(Room([*pair[0].settings, *pair[1].settings]))
        slots = max(setting.shape[1] for setting in self.drawing)
        return [replace(room, slots=slots) for room in rooms]

    def effort(self, rooms: Sequence[Room]) -> Effort:
        running = self.reps * sum(sum(self.seconds(room)) for room in rooms)
        ratio = running / (COMPILING_A_FIT + sum(map(self.compiling, rooms)))
        return Effort.QUICK if ratio < QUICK_BELOW else Effort.FULL


def assign(
    settings: Sequence[Setting], analyses: Sequence[Analysis], reps: int, seed: int
) -> list[Assignment]:
    """Each setting's room. One setting of each form and size is bound, to see what it compiles."""
    fits: dict[Hashable, tuple[_Fit, ...]] = {}
    kinds = defaultdict(list)
    for setting in settings:
        form, rows = _form(setting), setting.shape[0]
        if (form, rows) not in fits:
            alone = PaddedSetting(setting, seed)
            bound = [BoundAnalysis(analysis, alone).compiled for analysis in analyses]
            fits[form, rows] = tuple(fit for analysis in bound for fit in _Fit.all_of(analysis))
        kinds[form, fits[form, rows]].append(setting)
    assigned: dict[Setting, Assignment] = {}
    for (_, of_kind), members in kinds.items():
        kind = _Kind(members, of_kind, reps)
        effort = kind.effort(rooms := kind.rooms())
        for room in rooms:
            fitting = kind.fitting(room) * len(room.settings) * reps
            few_rescues = fitting < FEW_RESCUES_BELOW * COMPILING_A_FIT * len(of_kind)
            for setting, seconds in zip(room.settings, kind.seconds(room), strict=True):
                assigned[setting] = Assignment(room, effort, seconds, few_rescues)
    return [assigned[setting] for setting in settings]
