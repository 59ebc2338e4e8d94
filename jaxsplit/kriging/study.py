"""One run: a first design, rounds that choose where to call the model next, and the check."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..run.arguments import Call
from . import check, components
from .band import Band, Optimist, fine_band, rough_band
from .calls import CostlyScore, StudyLog
from .check import Estimate
from .components import Grouping
from .space import InputSpace
from .surrogate import first_hyperparameters, fit_one, unit_of

_EXPLORING = 0.2
"""This share of the calls looks for failures where the surrogate expects none."""
_EXPLORING_BLINDLY = 0.6
"""This share does, while some component has shown nothing but a plateau."""
_BEYOND = 1.5
"""They go this many deviations beyond the nearest failure. What lies further is a hundredth as
likely."""
_LONGEST_STRIDE = 2.0
"""No call lies more deviations beyond all the earlier ones, since a model may fail out there."""
_FURTHEST = 12.0
"""The built-in laws are accurate this far out."""
_SHORTLIST = 100
"""A batch is spread over this many points, which are drawn by their chance of being misjudged."""
_FEWEST_FIRST = 20
_FIRST_AN_INPUT = 2
_CHECKING = 0.25
"""This share of the calls is kept for the check."""
_FEWEST_CHECKS = 20
_FEWEST_ROUNDS = 3
"""A run that aims at an error checks with this many calls, and first learns for this many
rounds."""


class Scouting(NamedTuple):
    """The calls that look for failures where the surrogate expects none."""

    share: float
    beyond: float
    """How many deviations past the nearest failure they go."""


def scouting(wanted: bool, for_flat_component: bool, inputs: int) -> Scouting:
    if not wanted:
        return Scouting(share=0.0, beyond=0.0)
    if not for_flat_component:
        return Scouting(_EXPLORING, _BEYOND)
    # A blind direction spends most of its length on the inputs that do not matter.
    return Scouting(_EXPLORING_BLINDLY, _BEYOND + inputs**0.5)


def _spread_out(features: np.ndarray, known: np.ndarray, total: int) -> list[int]:
    """Rows of `features`, each as far as can be from the `known` points and from each other."""
    from scipy.spatial.distance import cdist

    nearest = cdist(features, known).min(axis=1)
    chosen = []
    for _ in range(total):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(features - features[chosen[-1]], axis=1))
    return chosen


def _within(points: np.ndarray, radius: float) -> np.ndarray:
    return (
        points * np.minimum(1, radius / np.maximum(np.linalg.norm(points, axis=1), radius))[:, None]
    )


def next_points(
    generator: np.random.Generator,
    optimist: Optimist,
    band: Band | None,
    known: np.ndarray,
    farthest: float,
    total: int,
    scouts: Scouting,
) -> np.ndarray:
    """Most of a batch lies where the surrogate is likeliest to misjudge, and the rest far from
    the `known` features. No earlier point was longer than `farthest`."""
    from scipy.special import ndtr

    space = optimist.space
    reach = min(farthest + _LONGEST_STRIDE, _FURTHEST + space.law.size**0.5)
    chosen = np.zeros((0, space.law.size))
    radius = reach
    if band is not None:
        radius = min(np.linalg.norm(band.points, axis=1).min() + scouts.beyond, reach)
        chances = band.weights * ndtr(-band.verdicts.certainty / 2)
        exploring = int(scouts.share * total + generator.random())
        if chances.sum() > 0:
            shortlist = band.points[
                generator.choice(len(chances), max(_SHORTLIST, total), p=chances / chances.sum())
            ]
            shortlist = np.unique(
                _within(shortlist, reach) if space.law.gaussian else shortlist, axis=0
            )
            wanted = min(total - exploring, len(shortlist))
            rows = _spread_out(space.rows_of_features(shortlist), known, wanted)
            chosen = shortlist[rows]
    candidates = space.far_and_near(generator, radius)
    taken = np.vstack([known, space.rows_of_features(chosen)]) if len(chosen) else known
    rows = _spread_out(space.rows_of_features(candidates), taken, total - len(chosen))
    return np.vstack([chosen, candidates[rows]])


def check_points(generator: np.random.Generator, band: Band, total: int) -> np.ndarray:
    """Independent draws from the inputs' law within the band."""
    chances = band.weights * band.in_doubt
    return band.points[generator.choice(len(chances), total, p=chances / chances.sum())]


def first_calls(inputs: int) -> int:
    return max(_FEWEST_FIRST, _FIRST_AN_INPUT * inputs)


def fewest_calls(inputs: int) -> int:
    """With fewer, nothing would be left for learning."""
    return 2 * first_calls(inputs)


class Stage(NamedTuple):
    """What the surrogate said after some number of calls."""

    calls: int
    p: float
    low: float
    high: float
    """The probabilities of the two ends of its band."""


class Ending(NamedTuple):
    estimate: Estimate
    band: Band | None
    optimist: Optimist


class Study:
    """The points that have been scored, and what has been learned from them."""

    def __init__(
        self,
        call: Call,
        model: CostlyScore,
        space: InputSpace,
        call_log: StudyLog,
        n: int,
        batch: int,
    ) -> None:
        self.key = [int(word) for word in np.asarray(call.key_data)]
        self.model = model
        self.call_log = call_log
        self.n = n
        self.batch = batch
        self.scouts = call.scouts
        self.space = space
        self.in_series = model.problem.system != "parallel"
        self.design = [self]
        """The studies that share their calls. All have the same features."""
        self.points = np.zeros((0, space.law.size))
        """Those that this study has chosen. The next three are of the whole shared design."""
        self.features = np.zeros((0, space.centre.size))
        self.margins = np.zeros((0, 0))
        self.surprises = np.zeros(0)
        """By how many deviations the surrogate missed each point before it had seen it."""
        self.round = 0
        self.stages: list[Stage] = []
        self.units = np.ones(0)
        self.hyperparameters: list[np.ndarray] = []

    @property
    def left(self) -> int:
        return self.n - len(self.features) - self.call_log.extra_calls

    @property
    def reserve(self) -> int:
        """The calls that are kept for checks."""
        return round(_CHECKING * self.n)

    @property
    def unlearned(self) -> np.ndarray:
        """The components that might fail anywhere, for all that the calls have shown."""
        found = components.unlearned(self.margins, self.space.law.size)
        return found if self.in_series else found[:0]

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng([*self.key, self.round])

    def _sampler_key(self) -> Array:
        generator = np.random.default_rng([*self.key, self.round, 1])
        return jnp.asarray(generator.integers(2**32, size=2, dtype=np.uint32))

    def _score(self, points: np.ndarray, checking: bool) -> tuple[np.ndarray, np.ndarray]:
        """Call the model on this round's points; or on the call log's, if it has this round."""
        if self.round == len(self.call_log.batches):
            self.call_log.enter(points, checking, owner=self.design.index(self))
        points = self.call_log.batches[self.round][: self.left]
        for part in np.split(points, range(self.batch, len(points), self.batch)):
            self.model.margins(self.space.inputs(part))
        inputs = self.space.inputs(points)
        features = self.space.rows_of_features(points)
        self.points = np.vstack([self.points, points])
        for study in self.design:
            margins = study.model.margins(inputs)
            study.margins = np.vstack([study.margins, margins]) if study.margins.size else margins
            study.features = np.vstack([study.features, features])
            study.model.layout = self.model.layout
            study.round += 1
        return points, self.margins[-len(points) :]

    def _fit(self) -> Optimist:
        features = self.features
        fits = []
        columns = self.grouping.margins(self.margins).T
        for margins, unit, start in zip(columns, self.units, self.hyperparameters, strict=True):
            uncut = components.uncut(features, margins)
            own_unit = unit if uncut is margins else unit_of(uncut[:, None])[0]
            fits.append(fit_one(features, uncut, own_unit, start, rows=self.n))
        self.hyperparameters = [hyperparameters for _, hyperparameters in fits]
        surrogate = jax.tree.map(lambda *x: np.stack(x), *(one for one, _ in fits))
        return Optimist(self.space, surrogate, check.band_width(self.surprises), self.in_series)

    def _note_surprises(
        self, optimist: Optimist, points: np.ndarray, margins: np.ndarray
    ) -> np.ndarray:
        measured = optimist.surrogate.measured(self.grouping.margins(margins))
        verdicts = optimist.verdicts(points)
        so_far = self.grouping.margins(self.margins)
        measured = components.as_far_as_known(measured, np.asarray(verdicts.mean), so_far)
        missed_by = check.surprises(verdicts, measured)
        for study in self.design:
            study.surprises = np.append(study.surprises, missed_by)
        return missed_by

    def score_design(self, calls: int) -> None:
        self._score(self.space.first_design(self._generator(), calls), checking=False)

    def begin(self) -> None:
        """Take the margins' groups and units from the first design."""
        self.grouping = Grouping.of(self.margins, self.in_series)
        self.units = unit_of(self.grouping.margins(self.margins))
        self.hyperparameters = [first_hyperparameters(self.space.centre.size)] * len(self.units)

    def survey(self) -> tuple[Optimist, Band | None]:
        """The surrogate of the calls so far, and a rough band."""
        optimist = self._fit()
        band = rough_band(self._sampler_key(), optimist)
        if band is not None:
            high = float(band.weights.sum())
            self.stages.append(Stage(len(self.features), band.p, high - band.doubt, high))
        return optimist, band

    def learn(self, optimist: Optimist, band: Band | None, total: int) -> None:
        scouts = scouting(self.scouts, bool(self.unlearned.size), self.space.law.size)
        farthest = max(np.linalg.norm(x.points, axis=1).max(initial=0) for x in self.design)
        generator = self._generator()
        points = next_points(generator, optimist, band, self.features, farthest, total, scouts)
        self._note_surprises(optimist, *self._score(points, checking=False))

    def put_to_the_test(self, optimist: Optimist, calls: int) -> Ending:
        band = fine_band(self._sampler_key(), optimist)
        if band is None or band.doubt == 0:  # There is nothing to check, so the calls explore.
            self.learn(optimist, band, calls)
            if band is None:
                return Ending(Estimate(0.0, 0.0, trusted=False), band, optimist)
            trusted = bool(band.result.reliable) and not self.surprises[-calls:].any()
            return Ending(Estimate(band.p, band.sampling_error, trusted), band, optimist)
        points, margins = self._score(check_points(self._generator(), band, calls), True)
        failed = self.model.fails(margins)
        missed_by = self._note_surprises(optimist, points, margins)
        return Ending(
            check.checked(band, optimist.verdicts(points), failed, missed_by), band, optimist
        )

    def _checks_now(self, band: Band | None, reserve: int, rel_error: float | None) -> int:
        """How many calls to check with in this round; or zero, to go on learning."""
        if self.round < self.call_log.inherited:
            return 0
        if self.left <= reserve:
            return self.left
        if self.round < len(self.call_log.batches):
            return len(self.call_log.batches[self.round]) * self.call_log.checking[self.round]
        if rel_error is None or band is None or self.round <= _FEWEST_ROUNDS:
            return 0
        affordable = self.left - _FEWEST_CHECKS >= reserve
        promising = check.expected_error(band, _FEWEST_CHECKS) < rel_error / math.sqrt(2)
        return _FEWEST_CHECKS if affordable and promising and not self.call_log.checking[-1] else 0

    def run(self, rel_error: float | None) -> Ending:
        """Spend the calls, or as many as it takes to reach `rel_error`."""
        reserve = self.reserve
        self.score_design(first_calls(self.space.law.size))
        self.begin()
        while True:
            optimist, band = self.survey()
            if calls := self._checks_now(band, reserve, rel_error):
                ending = self.put_to_the_test(optimist, calls)
                met = ending.estimate.trusted and not self.unlearned.size
                met &= ending.estimate.rel_error <= (rel_error or 0)
                if met or self.left <= 0:
                    return ending
            else:
                self.learn(optimist, band, max(min(self.batch, self.left - reserve), 1))
