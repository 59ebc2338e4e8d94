"""The gradient of log p from a study's calls, by parameters of the laws and of the threshold.

A surrogate on the user's own numbers stays where it is when a law moves. So it is the score of an
ordinary problem, whose gradient the samplers find. Doing so for several surrogates that agree with
the calls gives an error that counts both the sampler's and the surrogate's.
"""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..base import checks
from ..base.components import flat_thresholds
from ..base.records import Record
from ..base.status import ReliabilityWarning
from ..base.types import Function, Tree
from ..files import identity
from ..inputs.law import Constant
from ..inputs.structure import Joint
from ..processes.problems import Exceedance, orient
from ..results.result import Result
from ..run.sensitivities import sensitivity
from ..splitting.importance_sampling import ImportanceSampling
from ..splitting.subset import SubsetSimulation
from . import components
from .calls import CostlyScore
from .check import NARROWEST
from .result import hits_of
from .space import UsersSpace
from .study import Ending, Study
from .surrogate import Posterior, Surrogate, unit_of

_DRAWS = 8
_ANCHORS = 125
"""This many surrogates are drawn, by their values at this many failures."""
_SAMPLES = 20_000
_NUDGE = 1e-3
"""Parameters are moved by about this share, to see what depends on them."""


class _Margins(Record):
    """The mean of a surrogate, as a score of the user's input."""

    space: UsersSpace
    surrogate: Surrogate

    def __call__(self, x: Tree) -> Array:
        margins = self.surrogate.predict_all(self.space.features_of(x))[0] * self.surrogate.scale
        return margins[0] if margins.size == 1 else margins


def _unseen_parts(problem: Exceedance) -> tuple[str | None, str]:
    constants = [x for x in Joint(problem.inputs).parts if isinstance(x, Constant)]
    return CostlyScore(problem).code, identity.of_numbers(constants)


def check(make_problem: Function, params: Tree) -> None:
    """Before any call is paid for, refuse parameters of which the calls would say nothing."""
    vector, unravel = ravel_pytree(params)
    uneven = np.sqrt(np.arange(2, 2 + vector.size))
    moved = (vector + share * uneven * (np.abs(vector) + _NUDGE) for share in (0, -_NUDGE))
    here, there = (_unseen_parts(make_problem(jax.device_get(unravel(x)))) for x in moved)
    if here != there:
        raise ValueError(
            "`AdaptiveKriging` gives the gradient by parameters of the input laws and of the "
            "threshold, and `params` move the score or a constant input. Make that number a random "
            "input with a narrow law, and its mean the parameter; or call `js.sweep` over it."
        )
    jax.eval_shape(lambda params: make_problem(params).inputs, params)


def _surrogate_problem(study: Study, score: _Margins, problem: Exceedance) -> Exceedance:
    assert study.model.layout is not None
    total = len(score.surrogate.scale)
    rises: Tree = np.zeros(total)
    if checks.is_traced(problem.threshold):
        if total < study.model.layout.size:
            raise ValueError(
                f"Beyond {components.MOST_SURROGATES} components some share a surrogate, so their "
                "thresholds have no gradient. Call `js.sweep` over the threshold."
            )
        thresholds = jnp.asarray(flat_thresholds(problem.threshold, study.model.layout))
        rises = orient(problem.event) * (thresholds - lax.stop_gradient(thresholds))
    if total == 1:
        return Exceedance(score, problem.inputs, rises[0])  # type: ignore[index]
    return Exceedance(score, problem.inputs, rises, system=problem.system)


def gradient(
    study: Study, ending: Ending | None, result: Result, make_problem: Function, params: Tree
) -> tuple[Tree, Tree]:
    """The gradient of log p, and its standard error."""
    failures, _ = hits_of(study, ending)
    if ending is None or not (len(failures) and result.p > 0):
        undefined = jax.tree.map(lambda x: np.full(np.shape(x), np.nan)[()], params)
        return undefined, undefined
    (space,) = UsersSpace.shared_by([study.space.law])
    features = space.rows_of_features(study.points)
    anchors = space.rows_of_features(np.unique(failures[:: len(failures) // _ANCHORS], axis=0))
    posteriors = []
    for margins, unit in zip(study.grouping.margins(study.margins).T, study.units, strict=True):
        uncut = components.uncut(features, margins)
        own_unit = unit if uncut is margins else unit_of(uncut[:, None])[0]
        posteriors.append(Posterior(features, uncut, own_unit, anchors))

    generator = np.random.default_rng([*study.key, study.round, 2])
    method = (ImportanceSampling if space.law.gaussian else SubsetSimulation)(_SAMPLES)

    def one_draw() -> tuple[Tree, float]:
        drawn = [each.draw(generator, ending.optimist.width / NARROWEST) for each in posteriors]
        score = _Margins(space, jax.tree.map(lambda *x: np.stack(x), *drawn))
        key = generator.integers(2**32, size=2, dtype=np.uint32)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # The draws' spread shows it.
            found = sensitivity(
                jnp.asarray(key),
                lambda params: _surrogate_problem(study, score, make_problem(params)),
                params,
                method,
                scouts=False,
            )
        return found.gradient, float(found.result.log_p)

    gradients, log_ps = zip(*(one_draw() for _ in range(_DRAWS)), strict=True)
    stacked = jax.tree.map(lambda *x: np.stack(x), *gradients)
    # The check may have found another p than these surrogates have. A gradient grows about as the
    # root of log p.
    missed = math.hypot(np.mean(log_ps) - result.log_p, result.rel_error)
    share = missed / (2 * max(-float(result.log_p), 1))

    def error(draws: np.ndarray) -> np.ndarray:
        return np.hypot(draws.std(axis=0, ddof=1), share * draws.mean(axis=0))

    return jax.tree.map(lambda x: x.mean(axis=0), stacked), jax.tree.map(error, stacked)
